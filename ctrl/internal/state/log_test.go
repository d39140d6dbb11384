package state

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

var must = labtest.Must

// model is a log and what it should hold: a cookie for each rule ID.
type model struct {
	*Log
	t       testing.TB
	dir     string
	cookies map[uint64]uint64
}

func newModel(t testing.TB) *model {
	m := &model{t: t, dir: filepath.Join(t.TempDir(), "made", "as needed"), cookies: map[uint64]uint64{}}
	var err error
	m.Log, _, err = Open(m.dir)
	must(t, err)
	t.Cleanup(func() { m.Close() })
	must(t, m.Rewrite(m.snapshot()))
	return m
}

// ruleValue is none for the cookie 0.
func ruleValue(cookie uint64) []byte {
	if cookie == 0 {
		return nil
	}
	return AppendRule(nil, &flow.Rule{Cookie: cookie}, time.Unix(1, 0))
}

func (m *model) snapshot() Source {
	ids := slices.Collect(maps.Keys(m.cookies))
	return func(b *Batch) bool {
		if len(ids) == 0 {
			return false
		}
		if cookie := m.cookies[ids[0]]; cookie != 0 {
			b.Change(Key{Rule, ids[0]}, nil, ruleValue(cookie))
		}
		ids = ids[1:]
		return true
	}
}

// commit changes some rules out of a number, as one transaction.
func (m *model) commit(random *rand.Rand, changes int, rules uint64) {
	next := map[uint64]uint64{}
	for range changes {
		next[1+random.Uint64N(rules)] = random.Uint64N(4) << random.IntN(60)
	}
	must(m.t, m.Save(func(b *Batch) {
		for id, cookie := range next {
			b.Change(Key{Rule, id}, ruleValue(m.cookies[id]), ruleValue(cookie))
		}
	}))
	must(m.t, m.Sync())
	maps.Copy(m.cookies, next)
	maps.DeleteFunc(m.cookies, func(_, cookie uint64) bool { return cookie == 0 })
}

func (m *model) bytes() []byte {
	data, err := os.ReadFile(filepath.Join(m.dir, logName))
	must(m.t, err)
	return data
}

func readBytes(file []byte) (*Contents, error) { return read(bytes.NewReader(file), int64(len(file))) }

func expectRules(t *testing.T, file []byte, want map[uint64]uint64) *Contents {
	t.Helper()
	c, err := readBytes(file)
	must(t, err)
	got := map[uint64]uint64{}
	must(t, c.Rules(func(r *SavedRule) error { got[r.ID] = r.Cookie; return nil }))
	if !maps.Equal(got, want) {
		t.Fatalf("a file of %d bytes has %d rules, not the %d expected", len(file), len(got), len(want))
	}
	return c
}

// history returns the file and its rules after each of a few transactions.
func history(t *testing.T) (files [][]byte, rules []map[uint64]uint64) {
	m, random := newModel(t), rand.New(rand.NewPCG(1, 1))
	for range 8 {
		files, rules = append(files, m.bytes()), append(rules, maps.Clone(m.cookies))
		m.commit(random, 3, 6)
	}
	return files, rules
}

func TestEveryTornTailLosesOnlyTheUnacknowledged(t *testing.T) {
	files, rules := history(t)
	last, random := files[len(files)-1], rand.NewChaCha8([32]byte{})
	for acknowledged, file := range files {
		whole := acknowledged
		for size := len(file); size <= len(last); size++ {
			if whole+1 < len(files) && size == len(files[whole+1]) {
				whole++
			}
			torn := slices.Concat(file, last[len(file):size])
			if c := expectRules(t, torn, rules[whole]); c.Discarded != int64(size-len(files[whole])) {
				t.Fatalf("%d bytes of %d were discarded", c.Discarded, size)
			}
			// After a loss of power, anything may follow: here a wrong byte, then the rest, zeros or noise.
			if size < len(last) {
				noise := make([]byte, 50)
				_, _ = random.Read(noise)
				for _, rest := range [][]byte{last[size+1:], make([]byte, 512), noise} {
					expectRules(t, slices.Concat(torn, []byte{^last[size]}, rest), rules[whole])
				}
			}
		}
	}
}

func TestEveryOtherCutAndFlipIsRefused(t *testing.T) {
	files, _ := history(t)
	file := files[len(files)-1]
	for size := range file {
		if _, err := readBytes(file[:size]); err == nil || !strings.Contains(err.Error(), "cut short") {
			t.Fatalf("%d bytes of %d gave %v", size, len(file), err)
		}
	}
	for bit := range 8 * len(file) {
		flipped := slices.Clone(file)
		flipped[bit/8] ^= 1 << (bit % 8)
		if _, err := readBytes(flipped); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Fatalf("flipping bit %d gave %v", bit, err)
		}
	}
}

func TestRefusedFilesAreNamedAndLeft(t *testing.T) {
	files, _ := history(t)
	good := files[3]
	for words, file := range map[string][]byte{
		"not a weir state file":                 []byte(strings.Repeat("text\n", 20)),
		"less than a header":                    {},
		"that were acknowledged":                good[:len(good)-1],
		"checksum of the frame at byte 28":      slices.Concat(good[:40], []byte{^good[40]}, good[41:]),
		"length of the frame at byte 28":        slices.Concat(good[:28], []byte{0x7f}, good[29:]),
		"format version 2":                      withHeader(good, 2),
		"kind 99 at byte 36":                    framed([]byte{99, 1, 1, 1}),
		"table 5 has a member that only a late": framed([]byte{byte(Table), 5, 4, 0x80, 0x80, 1, 1}),
		"meter 0 is invalid":                    framed([]byte{byte(Meter), 0, 9, 11: 0}),
	} {
		dir := t.TempDir()
		path, spare := filepath.Join(dir, logName), filepath.Join(dir, spareName)
		must(t, os.WriteFile(path, file, 0o600))
		must(t, os.WriteFile(spare, good, 0o600))
		if _, _, err := Open(dir); err == nil || !strings.Contains(err.Error(), words) || !strings.Contains(err.Error(), path) {
			t.Errorf("got %v, want the path and %q", err, words)
		}
		for path, want := range map[string][]byte{path: file, spare: good} {
			if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s: %s has changed", words, path)
			}
		}
	}
}

func TestLogGoesOnAfterATornTail(t *testing.T) {
	m, random := newModel(t), rand.New(rand.NewPCG(2, 1))
	m.commit(random, 50, 50)
	must(t, m.Close())
	must(t, os.WriteFile(filepath.Join(m.dir, logName), append(m.bytes(), bytes.Repeat([]byte{1}, 5000)...), 0o600))
	var err error
	m.Log, _, err = Open(m.dir)
	must(t, err)
	must(t, m.Resume())
	m.commit(random, 5, 50)
	if c := expectRules(t, m.bytes(), m.cookies); c.Discarded != 0 || c.live != m.live {
		t.Errorf("%d bytes are left over, and %v are live rather than %v", c.Discarded, c.live, m.live)
	}
}

func TestDirectoryIsNotShared(t *testing.T) {
	t.Parallel()
	if _, _, err := Open(newModel(t).dir); err == nil || !strings.Contains(err.Error(), "in use by another process") {
		t.Errorf("got %v", err)
	}
}

func TestChangesBetweenTheStepsOfACompaction(t *testing.T) {
	m, random := newModel(t), rand.New(rand.NewPCG(3, 1))
	m.commit(random, 2000, 2000)
	for range 3 {
		must(t, m.begin(m.snapshot()))
		steps := 0
		for ; m.source != nil; steps++ {
			m.commit(random, 3, 2000)
			_, err := m.Tidy(m.snapshot)
			must(t, err)
			if c := expectRules(t, m.bytes(), m.cookies); c.live != m.live {
				t.Fatalf("the file has %v live, and the log counts %v", c.live, m.live)
			}
		}
		if steps < 5 || m.Size() > 2*m.live.bytes {
			t.Errorf("%d steps left %d bytes, of which %d are live", steps, m.Size(), m.live.bytes)
		}
	}
}
