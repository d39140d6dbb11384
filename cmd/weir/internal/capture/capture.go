// Package capture is the logic of weir capture: it reads a port's frames from a
// switch and writes them as pcapng.
//
// It asks for more only when it has written what it has, so a slow reader makes
// the switch miss frames and count them, and never makes it wait.
package capture

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"weir/ctrl/client"
	"weir/ctrl/inspect"
	"weir/dataplane/port"
)

const (
	wholeFrame   = 65535
	warningPause = 5 * time.Second
)

var directions = map[string]port.Direction{"in": port.Received, "out": port.Sent, "inout": 0}

// Options are the flags of weir capture.
type Options struct {
	Write     string // a file; "" or "-" is standard output
	Count     int    // of frames; 0 is no limit
	SnapLen   int    // 0 is the whole frame
	Direction string
}

func (o *Options) toFile() bool { return o.Write != "" && o.Write != "-" }

// Check refuses options that cannot work.
func (o *Options) Check(stdout io.Writer) error {
	file, isFile := stdout.(*os.File)
	switch _, known := directions[o.Direction]; {
	case !known:
		return fmt.Errorf("--direction %.40q: give in, out or inout", o.Direction)
	case o.Count < 0:
		return fmt.Errorf("--count %d is negative", o.Count)
	case o.SnapLen < 0:
		return fmt.Errorf("--snaplen %d is negative", o.SnapLen)
	case !o.toFile() && isFile && term.IsTerminal(int(file.Fd())):
		return errors.New(`the output is pcapng, not text; add "| tcpdump -nr -" or "-w FILE"`)
	}
	return nil
}

// Run captures until ctx ends, the count is reached, the reader goes or the port
// is deleted. It then tells log how many frames it wrote and missed.
func Run(ctx context.Context, o Options, c *client.Client, p inspect.Port, out, log io.Writer) (err error) {
	snapLen := min(cmp.Or(o.SnapLen, wholeFrame), wholeFrame)
	if err := c.StartCapture(p.Number, port.CaptureOptions{Only: directions[o.Direction], SnapLen: snapLen}); err != nil {
		return err
	}
	if o.toFile() { // only now, so that a refusal overwrites nothing
		file, openErr := os.OpenFile(o.Write, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		out = file
	}
	signal.Ignore(syscall.SIGPIPE)
	r := &recording{client: c, out: out, log: log, limit: uint64(o.Count)}
	r.pcap, err = pcapgo.NewNgWriterInterface(out, pcapgo.NgInterface{
		Name: p.Name, Description: fmt.Sprint("weir port ", p.Number), LinkType: layers.LinkTypeEthernet, SnapLength: uint32(snapLen), TimestampResolution: 9,
	}, pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "weir"}})
	if err != nil {
		return err
	}
	fmt.Fprintf(log, "capturing port %d (%s)\n", p.Number, p.Name)
	err = cmp.Or(r.copy(ctx), r.finish())
	fmt.Fprintf(log, "%s captured, %d missed\n", frames(r.written), r.missed)
	if errors.Is(err, syscall.EPIPE) && r.readerGone() {
		return nil
	}
	return err
}

func frames(n uint64) string {
	if n == 1 {
		return "1 frame"
	}
	return fmt.Sprint(n, " frames")
}

type recording struct {
	client   *client.Client
	out, log io.Writer
	pcap     *pcapgo.NgWriter
	limit    uint64

	written, missed uint64
	warned          time.Time
}

func (r *recording) copy(ctx context.Context) error {
	for {
		if err := r.pcap.Flush(); err != nil || r.readerGone() {
			return err
		}
		stop := ctx.Err() != nil
		part, err := r.client.ReadCapture(stop)
		if err != nil {
			return err
		}
		for _, f := range part.Frames {
			info := gopacket.CaptureInfo{Timestamp: f.Time, CaptureLength: len(f.Frame), Length: f.Length}
			flags := pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlag(f.Direction)}
			if err := r.pcap.WritePacketWithOptions(info, f.Frame, pcapgo.NgPacketOptions{Flags: &flags}); err != nil {
				return err
			}
			if r.written++; r.written == r.limit {
				return nil // frames that the switch missed came after those that it had queued
			}
		}
		r.noteMissed(part.Missed)
		if part.Ended {
			if !stop {
				fmt.Fprintln(r.log, "the port has been deleted")
			}
			return nil
		}
	}
}

func (r *recording) noteMissed(missed uint64) {
	if missed > r.missed && time.Since(r.warned) > warningPause {
		fmt.Fprintf(r.log, "%s missed so far: frames come faster than they are read; --snaplen or --direction may help\n", frames(missed))
		r.warned = time.Now()
	}
	r.missed = missed
}

// readerGone notices a closed pipe even while there is nothing to write.
func (r *recording) readerGone() bool {
	file, ok := r.out.(*os.File)
	if !ok {
		return false
	}
	polled := []unix.PollFd{{Fd: int32(file.Fd())}}
	n, _ := unix.Poll(polled, 0) // an interrupted poll is repeated in the next round
	return n > 0
}

func (r *recording) finish() error {
	stats := pcapgo.NgInterfaceStatistics{LastUpdate: time.Now(), PacketsReceived: r.written + r.missed, PacketsDropped: r.missed}
	return cmp.Or(r.pcap.WriteInterfaceStats(0, stats), r.pcap.Flush())
}
