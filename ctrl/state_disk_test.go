package ctrl

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"weir/dataplane/flow"
	"weir/ring/netlab/labtest"
)

// privateDisk mounts a file system in a mount namespace of its own, and returns a path that leads there.
func privateDisk(t *testing.T, kind, options string) string {
	if os.Geteuid() != 0 {
		t.Skip("mounting needs root")
	}
	var root *os.File
	point, done := t.TempDir(), make(chan error)
	go func() {
		runtime.LockOSThread() // for good: the thread ends with the goroutine
		err := unix.Unshare(unix.CLONE_NEWNS)
		if err == nil {
			err = unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
		}
		if err == nil {
			err = unix.Mount(kind, point, kind, 0, options)
		}
		if err == nil {
			root, err = os.Open(point)
			err = errors.Join(err, unix.Unmount(point, unix.MNT_DETACH))
		}
		done <- err
	}()
	labtest.Must(t, <-done)
	t.Cleanup(func() { root.Close() })
	return fmt.Sprint("/proc/self/fd/", root.Fd())
}

// fillDisk takes all the space that is left, as another program would.
func fillDisk(t *testing.T, path string) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	labtest.Must(t, err)
	defer f.Close()
	for err == nil {
		_, err = f.Write(make([]byte, 4096))
	}
	if !errors.Is(err, unix.ENOSPC) {
		t.Fatal(err)
	}
}

// addUntilRefused returns the first host that found no room, even after
// the compaction that a refusal may bring on.
func (k *keptRig) addUntilRefused(host uint64) uint64 {
	for refusals := 0; refusals < 2; {
		switch err := k.Apply(toHost(host, flow.OutputTo(2))); {
		case err == nil:
			host, refusals = host+1, 0
		case codeOf(err) == flow.TableFull:
			refusals++
			k.read(func() {})
		default:
			k.t.Fatal(err)
		}
	}
	return host
}

func TestFullDisk(t *testing.T) {
	disk := privateDisk(t, "tmpfs", "size=512k")
	k, other := newKeptRig(t, filepath.Join(disk, "weir"), epoch), filepath.Join(disk, "other")
	if err := k.ApplySeq(connections(50_000, nil)); codeOf(err) != flow.TableFull || k.Totals().Rules != 0 {
		t.Fatalf("a transaction larger than the disk gave %v and %d rules", err, k.Totals().Rules)
	}
	k.load(100, func(_ int, r *flow.Rule) { r.HardTimeout = 5 })
	fillDisk(t, other)
	end := k.addUntilRefused(1)
	big := indirect(1, slices.Repeat([]flow.Action{flow.OutputTo(2)}, 100)...)
	k.refuses(flow.OutOfGroups, &flow.AddGroup{Group: big})
	k.refuses(flow.TableFull, &flow.ModifyRules{Instructions: applying(flow.OutputTo(3))})
	if k.send(end, 0) != nil || !slices.Equal(k.send(end-1, 0), []uint32{2}) || k.Totals().StateWritable {
		t.Error("a refused change is in force, an earlier one is not, or the disk passes for writable")
	}
	k.expectSame(k.afterCrash(0).rig)

	// Timeouts and deletions work, and make room.
	k.advance(10 * time.Second)
	for host := range end / 2 {
		fillDisk(t, other)
		k.must(&flow.DeleteRules{Filter: flow.Filter{Match: toHost(host).Match}})
	}
	if again := k.addUntilRefused(end); again-end < end/8 {
		t.Errorf("deleting %d rules made room for %d", end/2, again-end)
	}
	k.expectSame(k.afterCrash(0).rig)

	// So does a restart, and space that the other program gives up.
	fillDisk(t, other)
	before := k.afterCrash(0)
	k.stop()
	k = newKeptRig(t, k.dir, k.wall())
	before.expectSame(k.rig)
	k.must(&flow.DeleteRules{Filter: everything})
	k.addUntilRefused(1)
	labtest.Must(t, os.Remove(other))
	if k.must(&flow.AddGroup{Group: big}); !k.Totals().StateWritable {
		t.Error("the disk still passes for full")
	}
	k.expectSame(k.afterCrash(0).rig)
}

func TestLargeDeletionOnAFullDisk(t *testing.T) {
	disk := privateDisk(t, "tmpfs", "size=1m")
	k := newKeptRig(t, filepath.Join(disk, "weir"), epoch)
	k.write(func() { k.pacing.rewriting = 100 })
	k.load(1000, func(i int, r *flow.Rule) { r.Cookie = uint64(i % 2) })
	fillDisk(t, filepath.Join(disk, "other"))
	k.addUntilRefused(1)
	for cookie := range uint64(2) {
		k.must(&flow.DeleteRules{Filter: flow.Filter{Cookie: 1 - cookie, CookieMask: 1}})
		k.expectSame(k.afterCrash(0).rig)
	}
	if left := k.Totals().Rules; left != 0 {
		t.Errorf("%d rules are left", left)
	}
}

func TestDiskWithoutFallocate(t *testing.T) {
	k := newKeptRig(t, filepath.Join(privateDisk(t, "ramfs", ""), "weir"), epoch)
	k.load(5000, nil)
	k.must(toHost(1))
	k.expectSame(k.afterCrash(0).rig)
}

// breakFile makes this process's writes to an open file fail.
func breakFile(t *testing.T, path string) {
	fds, err := os.ReadDir("/proc/self/fd")
	labtest.Must(t, err)
	readOnly, err := os.Open(os.DevNull)
	labtest.Must(t, err)
	defer readOnly.Close()
	for _, entry := range fds {
		if target, _ := os.Readlink("/proc/self/fd/" + entry.Name()); target == path {
			fd, err := strconv.Atoi(entry.Name())
			labtest.Must(t, errors.Join(err, unix.Dup3(int(readOnly.Fd()), fd, unix.O_CLOEXEC)))
			return
		}
	}
	t.Fatalf("%s is not open", path)
}

func TestFailedWriteIsNotAcknowledgedAndIsMended(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	labtest.Must(t, err)
	k := newKeptRig(t, dir, epoch)
	k.load(10, nil)
	breakFile(t, filepath.Join(dir, "state"))
	breakFile(t, filepath.Join(dir, "state.new")) // so the first attempt to mend it fails too
	k.refuses(flow.NotSaved, toHost(1))
	labtest.Eventually(t, "changes are accepted again", func() bool { return k.Apply(toHost(2)) == nil })
	k.expectSame(k.afterCrash(0).rig)
}
