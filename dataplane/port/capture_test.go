package port

import (
	"bytes"
	"compress/gzip"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"weir/ring/netlab/labtest"
)

var sample = [][]byte{labtest.Frame(0, 0, 60), labtest.Frame(0, 1, 61), labtest.Frame(0, 2, 1514)}

func pcapng(t testing.TB, kinds ...layers.LinkType) []byte {
	var file bytes.Buffer
	w, err := pcapgo.NewNgWriter(&file, kinds[0])
	labtest.Must(t, err)
	for _, kind := range kinds[1:] {
		_, err := w.AddInterface(pcapgo.NgInterface{LinkType: kind})
		labtest.Must(t, err)
	}
	for i, data := range sample {
		labtest.Must(t, w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(data), Length: len(data), InterfaceIndex: i % len(kinds)}, data))
	}
	labtest.Must(t, w.Flush())
	return file.Bytes()
}

func zipped(data []byte) []byte {
	var file bytes.Buffer
	w := gzip.NewWriter(&file)
	_, _ = w.Write(data) // a buffer takes everything
	w.Close()
	return file.Bytes()
}

func TestReadCapture(t *testing.T) {
	classic, next := labtest.Pcap(sample), pcapng(t, layers.LinkTypeEthernet)
	for name, data := range map[string][]byte{"pcap": classic, "pcapng": next, "pcap.gz": zipped(classic), "pcapng.gz": zipped(next)} {
		if got, err := ReadCapture(labtest.File(t, data)); err != nil || !reflect.DeepEqual(got, sample) {
			t.Errorf("%s: got %d frames, %v", name, len(got), err)
		}
	}
	cooked := bytes.Clone(classic)
	cooked[20] = byte(layers.LinkTypeLinuxSLL)
	huge := bytes.Clone(classic)
	copy(huge[16:], "\xff\xff\xff\x7f") // the snapshot length, and the first record's two
	copy(huge[32:], "\xff\xff\xff\x7f\xff\xff\xff\x7f")
	for _, c := range []struct {
		data  []byte
		words string
	}{
		{nil, "the file is empty"},
		{[]byte("priority=0,actions=NORMAL\n"), "not a pcap or pcapng file"},
		{classic[:10], "header is cut short"},
		{classic[:24+8], "truncated after 0 whole frames"},
		{classic[:24+16], "truncated after 0 whole frames"},
		{classic[:len(classic)-1], "truncated after 2 whole frames"},
		{next[:len(next)-100], "truncated after 2 whole frames"},
		{zipped(classic)[:len(zipped(classic))-4], "truncated after 3 whole frames"},
		{huge, "cannot read frame 1"},
		{cooked, "113 (Linux SLL), not Ethernet"},
		{pcapng(t, layers.LinkTypeRaw), "not Ethernet"},
		{pcapng(t, layers.LinkTypeEthernet, layers.LinkTypeRaw), "frame 2 comes from an interface that is not Ethernet"},
	} {
		path := labtest.File(t, c.data)
		if _, err := ReadCapture(path); err == nil || !strings.Contains(err.Error(), c.words) || !strings.Contains(err.Error(), path) {
			t.Errorf("got %v, want the path and %q", err, c.words)
		}
	}
	if _, err := readCapture(labtest.File(t, classic), 1000); err == nil || !strings.Contains(err.Error(), "without loop") {
		t.Errorf("past the limit: %v", err)
	}
}

func FuzzReadCapture(f *testing.F) {
	f.Add(labtest.Pcap(sample[:2]))
	f.Add(pcapng(f, layers.LinkTypeEthernet))
	path := filepath.Join(f.TempDir(), "capture")
	f.Fuzz(func(t *testing.T, data []byte) {
		labtest.Must(t, os.WriteFile(path, data, 0o600))
		if _, err := readCapture(path, 1<<20); err != nil && !strings.Contains(err.Error(), path) {
			t.Errorf("%v does not name the file", err)
		}
	})
}

func TestShortFramesCountAs64BytesTowardsTheLimit(t *testing.T) {
	if maxHeld != 1<<30 {
		t.Errorf("the limit of %d bytes is not as documented", maxHeld)
	}
	path := labtest.File(t, labtest.Pcap([][]byte{make([]byte, 14), make([]byte, 100)}))
	for limit, fits := range map[int]bool{164: true, 163: false} {
		if _, err := readCapture(path, limit); (err == nil) != fits {
			t.Errorf("with room for %d bytes: %v", limit, err)
		}
	}
}

func TestRecordsAreLimited(t *testing.T) {
	for size, fits := range map[int]bool{256 << 10: true, 256<<10 + 1: false} {
		var classic, next bytes.Buffer
		info, data := gopacket.CaptureInfo{CaptureLength: size, Length: size}, make([]byte, size)
		w := pcapgo.NewWriter(&classic)
		ng, err := pcapgo.NewNgWriter(&next, layers.LinkTypeEthernet)
		labtest.Must(t, err)
		labtest.Must(t, errors.Join(w.WriteFileHeader(1<<20, layers.LinkTypeEthernet), w.WritePacket(info, data), ng.WritePacket(info, data), ng.Flush()))
		for format, file := range map[string][]byte{"pcap": classic.Bytes(), "pcapng": next.Bytes()} {
			if _, err := ReadCapture(labtest.File(t, file)); (err == nil) != fits {
				t.Errorf("%d bytes in %s: %v", size, format, err)
			}
		}
	}
}
