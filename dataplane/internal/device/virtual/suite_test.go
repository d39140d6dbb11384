package virtual_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sys/unix"

	"weir/dataplane/internal/device/devicetest"
	"weir/dataplane/port"
)

// filePeer writes a pcap port's input, which is a pipe, and follows its output as that grows.
type filePeer struct {
	in       *pcapgo.Writer
	out      *os.File
	reader   *pcapgo.Reader
	deadline time.Time
}

func (p *filePeer) Send(frame []byte) error {
	return p.in.WritePacket(gopacket.CaptureInfo{CaptureLength: len(frame), Length: len(frame)}, frame)
}

func (p *filePeer) Read(into []byte) (int, error) {
	for ; ; time.Sleep(100 * time.Microsecond) {
		if n, err := p.out.Read(into); !errors.Is(err, io.EOF) || time.Now().After(p.deadline) {
			return n, err
		}
	}
}

func (p *filePeer) Receive(limit time.Duration) (frame []byte, err error) {
	if p.deadline = time.Now().Add(limit); p.reader == nil {
		if p.reader, err = pcapgo.NewReader(p); err != nil {
			return nil, err
		}
	}
	frame, _, err = p.reader.ReadPacketData()
	return frame, err
}

func TestSuite(t *testing.T) {
	devicetest.Suite(t, func(t *testing.T) devicetest.Subject {
		dir := t.TempDir()
		spec := port.Spec{Kind: port.Pcap, In: filepath.Join(dir, "in"), Out: filepath.Join(dir, "out")}
		must(t, unix.Mkfifo(spec.In, 0o600))
		in, err := os.OpenFile(spec.In, os.O_RDWR, 0)
		must(t, err)
		t.Cleanup(func() { in.Close() })
		peer := &filePeer{in: pcapgo.NewWriter(in)}
		must(t, peer.in.WriteFileHeader(65535, layers.LinkTypeEthernet))
		return devicetest.Subject{Spec: spec, Connect: func() devicetest.Peer {
			peer.out, err = os.Open(spec.Out)
			must(t, err)
			t.Cleanup(func() { peer.out.Close() })
			return peer
		}}
	})
}
