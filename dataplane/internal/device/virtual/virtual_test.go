package virtual_test

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/devicetest"
	"weir/dataplane/internal/device/kinds"
	"weir/dataplane/internal/frame"
	"weir/dataplane/internal/tally"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

var must = labtest.Must

var null = port.Spec{Kind: port.Null}

func looping(frames [][]byte) port.Spec {
	return port.Spec{Kind: port.Memory, Frames: frames, Loop: true}
}

func mixedSizes(i int) int {
	return []int{60, 64, 65, 833, 1514, frame.ChunkPayload, frame.ChunkPayload + 1, frame.MaxLen}[i%8]
}

// take returns copies of the next n frames that a worker gets from port 0.
func take(r *devicetest.Rig, worker, n int) (frames [][]byte) {
	for batch := make([]frame.Frame, 64); len(frames) < n; {
		got := batch[:r.Devices[0].Queue(worker).Receive(batch[:min(len(batch), n-len(frames))])]
		if len(got) == 0 {
			r.T.Fatalf("worker %d gets nothing", worker)
		}
		for _, f := range got {
			frames = append(frames, bytes.Clone(r.Pool(worker).Bytes(f)))
			clear(r.Pool(worker).Bytes(f)) // a rewrite must not reach the next pass
		}
		r.Pool(worker).PutAll(got)
	}
	return frames
}

func TestLoopRepeatsInOrder(t *testing.T) {
	for name, size := range map[string]func(int) int{"short": func(i int) int { return 60 + i%5 }, "mixed": mixedSizes} {
		frames := devicetest.Numbered(37, 5, size)
		file := labtest.File(t, labtest.Pcap(append(frames[:37:37], make([]byte, 13), nil, make([]byte, frame.MaxLen+1))))
		r := devicetest.New(t, device.Options{}, port.Spec{Kind: port.Pcap, In: file, Loop: true})
		if !reflect.DeepEqual(take(r, 0, 3*37), slices.Repeat(frames, 3)) {
			t.Errorf("%s frames came out changed", name)
		}
		if got := r.Totals(0); got.Received != 3*37 || got.Drops != [tally.Reasons]uint64{tally.Runt: 6, tally.RxTooLong: 3} {
			t.Errorf("%s: counted %+v", name, got)
		}
		r.Finish()
	}
}

func TestLoopIsSharedOutByFlow(t *testing.T) {
	const flows = 100
	r, owners := devicetest.New(t, device.Options{Workers: 3}, looping(devicetest.Numbered(4*flows, flows, devicetest.Sized(60)))), map[int]int{}
	for worker := range 3 {
		next := map[int]int{}
		for _, data := range take(r, worker, 4*flows) {
			flow, sequence := labtest.Identify(data)
			if owner, seen := owners[flow]; seen && owner != worker || sequence != next[flow]%4 {
				t.Fatalf("worker %d got frame %d of flow %d", worker, sequence, flow)
			}
			owners[flow] = worker
			next[flow]++
		}
	}
	if len(owners) != flows {
		t.Errorf("%d of %d flows were delivered", len(owners), flows)
	}
	one := devicetest.Numbered(1, 1, devicetest.Sized(60))
	r = devicetest.New(t, device.Options{Workers: 3}, looping(one))
	for worker := range 3 {
		if !reflect.DeepEqual(take(r, worker, 1), one) {
			t.Errorf("worker %d does not get the only flow", worker)
		}
	}
}

func TestFiniteReplayLosesNothing(t *testing.T) {
	frames := devicetest.Numbered(6000, 7, mixedSizes) // several times the size of the file rings
	in := labtest.File(t, labtest.Pcap(slices.Concat([][]byte{nil, make([]byte, 60_000)}, frames)))
	out := filepath.Join(t.TempDir(), "pipe")
	must(t, unix.Mkfifo(out, 0o600))
	written := make(chan []byte)
	go func() {
		pipe, _ := os.Open(out)
		defer pipe.Close()
		time.Sleep(100 * time.Millisecond) // a slow disk
		data, _ := io.ReadAll(pipe)
		written <- data
	}()
	r := devicetest.New(t, device.Options{Workers: 2}, port.Spec{Kind: port.Pcap, In: in}, port.Spec{Kind: port.Pcap, Out: out})
	r.Start()
	r.AwaitExhausted(0)
	r.Finish()
	must(t, r.Devices[1].Close())
	got, err := port.ReadCapture(labtest.File(t, <-written))
	if err != nil || !reflect.DeepEqual(got, frames) {
		t.Errorf("%d of %d frames were written, or not as they were: %v", len(got), len(frames), err)
	}
	if got := r.Totals(0); got.Received != 6000 || got.Drops != [tally.Reasons]uint64{tally.Runt: 1, tally.RxTooLong: 1} {
		t.Errorf("counted %+v", got)
	}
}

func TestLaggingOutputDropsLiveTrafficAndReportsFailure(t *testing.T) {
	out := filepath.Join(t.TempDir(), "pipe")
	must(t, unix.Mkfifo(out, 0o600))
	pipe, err := os.OpenFile(out, os.O_RDONLY|unix.O_NONBLOCK, 0)
	must(t, err)
	r := devicetest.New(t, device.Options{}, looping(devicetest.Numbered(1, 1, devicetest.Sized(1000))), port.Spec{Kind: port.Pcap, Out: out})
	r.Start()
	r.Await("the ring overflows", func() bool { return r.Totals(1).Drops[tally.TxFull] > 0 })
	pipe.Close()
	r.Await("the write fails", func() bool { return r.Totals(1).Drops[tally.TxError] > 0 })
	r.Finish()
	if sent := r.Totals(1); sent.Sent+sent.Drops[tally.TxFull]+sent.Drops[tally.TxError] != r.Totals(0).Received {
		t.Errorf("%d received, but %+v", r.Totals(0).Received, sent)
	}
	devicetest.WantError(t, r.Devices[1].Close(), "the capture is incomplete")
}

func TestTruncatedInputDeliversItsWholeFrames(t *testing.T) {
	frames := devicetest.Numbered(10, 1, devicetest.Sized(60))
	file := labtest.Pcap(frames)
	var got [][]byte
	r := devicetest.New(t, device.Options{}, port.Spec{Kind: port.Pcap, In: labtest.File(t, file[:len(file)-5])},
		port.Spec{Kind: port.Memory, Sink: func(data []byte) { got = append(got, bytes.Clone(data)) }})
	r.Start()
	r.AwaitExhausted(0)
	r.Finish()
	if !reflect.DeepEqual(got, frames[:9]) {
		t.Errorf("got %d frames", len(got))
	}
	labtest.Must(t, r.Devices[0].Close())
}

func TestNoFileIsOverwrittenByMistake(t *testing.T) {
	contents := labtest.Pcap(nil)
	file, dir := labtest.File(t, contents), t.TempDir()
	must(t, os.Symlink(file, dir+"/link"))
	pcap := func(in, out string) port.Spec { return port.Spec{Kind: port.Pcap, In: in, Out: out} }
	for _, c := range []struct {
		specs []port.Spec
		words string
	}{
		{[]port.Spec{pcap(file, file)}, "both an input and an output"},
		{[]port.Spec{pcap("", dir+"/link"), pcap(file, "")}, "both an input and an output"},
		{[]port.Spec{pcap("", dir+"/new"), pcap("", dir+"/./new")}, "the output of two ports"},
		{[]port.Spec{pcap("", file), pcap(dir+"/missing", "")}, "no such file"},
	} {
		_, err := kinds.NewHost(device.Options{}, c.specs)
		devicetest.WantError(t, err, c.words)
	}
	r := devicetest.New(t, device.Options{}, pcap(file, os.DevNull), pcap(file, os.DevNull))
	_, err := r.Open(pcap("", file))
	devicetest.WantError(t, err, "both an input and an output")
	_, err = r.Open(port.Spec{Kind: port.Pcap, In: file, Loop: true})
	devicetest.WantError(t, err, "no frame of 14 to 16128 bytes")
	if got, _ := os.ReadFile(file); !bytes.Equal(got, contents) {
		t.Error("the file changed")
	}
}

func TestWaitForAPipesReaderIsLimited(t *testing.T) {
	t.Parallel()
	out := filepath.Join(t.TempDir(), "pipe")
	must(t, unix.Mkfifo(out, 0o600))
	unread, err := os.OpenFile(out, os.O_RDONLY|unix.O_NONBLOCK, 0)
	must(t, err)
	defer unread.Close()
	r := devicetest.New(t, device.Options{}, looping(devicetest.Numbered(1, 1, devicetest.Sized(1000))), port.Spec{Kind: port.Pcap, Out: out})
	r.Start()
	r.Await("the pipe is full", func() bool { return r.Totals(1).Drops[tally.TxFull] > 0 })
	r.Finish()
	devicetest.WantError(t, r.Devices[1].Close(), "timeout")
}

func TestVirtualRoundDoesNotAllocate(t *testing.T) {
	r := devicetest.New(t, device.Options{}, looping(devicetest.Numbered(8, 2, mixedSizes)), port.Spec{Kind: port.Memory, Frames: devicetest.Numbered(5000, 1, devicetest.Sized(60))}, null)
	if allocations := testing.AllocsPerRun(100, func() { r.Round(0) }); allocations != 0 {
		t.Errorf("%v allocations a round", allocations)
	}
}

func BenchmarkLoopToNull(b *testing.B) {
	for _, c := range []struct{ frames, size int }{{1, 60}, {100_000, 60}, {1000, 128}, {1000, 1514}} {
		b.Run(fmt.Sprintf("frames=%d/size=%d", c.frames, c.size), func(b *testing.B) {
			r := devicetest.New(b, device.Options{}, looping(devicetest.Numbered(c.frames, 1000, devicetest.Sized(c.size))), null)
			in, out, batch := r.Devices[0].Queue(0), r.Devices[1].Queue(0), make([]frame.Frame, 64)
			for b.Loop() {
				out.Send(batch[:in.Receive(batch)])
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(r.Totals(1).Sent), "ns/frame")
		})
	}
}
