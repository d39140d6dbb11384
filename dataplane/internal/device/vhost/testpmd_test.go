package vhost_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/devicetest"
	"weir/dataplane/internal/device/vhost/vhosttest"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

// reflector is DPDK's testpmd, sending every frame back on the queue that it came by.
type reflector struct {
	t   *testing.T
	cmd *exec.Cmd
	log string
}

func startReflector(t *testing.T, spec port.Spec, options string, queues int, more ...string) *reflector {
	if _, err := exec.LookPath("dpdk-testpmd"); err != nil {
		t.Skip("dpdk-testpmd is not installed")
	}
	dir := filepath.Dir(spec.Path)
	if spec.Client {
		options += ",server=1"
	}
	var allowed unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &allowed))
	cpu := 0
	for !allowed.IsSet(cpu) {
		cpu++
	}
	r := &reflector{t: t, log: filepath.Join(dir, "log")}
	r.cmd = exec.Command("dpdk-testpmd", append([]string{
		"--no-pci", "--no-huge", "-m", "128", "--no-shconf", "--no-telemetry", fmt.Sprintf("--lcores=(0,1)@%d", cpu),
		fmt.Sprintf("--vdev=net_virtio_user0,path=%s,queues=%d,%s", spec.Path, queues, options), "--",
		"--total-num-mbufs=4096", "--no-mlockall", "--no-flush-rx", "--disable-link-check", "--stats-period=1",
		fmt.Sprint("--rxq=", queues), fmt.Sprint("--txq=", queues),
	}, more...)...)
	log, err := os.Create(r.log)
	must(t, err)
	defer log.Close()
	r.cmd.Stdout, r.cmd.Stderr, r.cmd.Env = log, log, append(os.Environ(), "RUNTIME_DIRECTORY="+dir)
	r.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, r.cmd.Start())
	t.Cleanup(func() {
		if r.end(syscall.SIGKILL); t.Failed() {
			t.Logf("testpmd said:\n%s", r.said())
		}
	})
	labtest.Eventually(t, "testpmd forwards", func() bool { return strings.Contains(r.said(), "Port statistics") })
	return r
}

func (r *reflector) said() string {
	text, _ := os.ReadFile(r.log) // a missing one says nothing
	return string(text)
}

func (r *reflector) end(signal os.Signal) {
	_ = r.cmd.Process.Signal(signal) // it may have ended
	_ = r.cmd.Wait()
}

// beside returns a rig with testpmd's port, and a guest of ours at its other port.
func beside(t *testing.T, spec port.Spec, workers int) (*devicetest.Rig, peer) {
	own := newSpec(t)
	r := devicetest.New(t, device.Options{Workers: workers}, own, spec)
	r.Start()
	return r, attach(t, own, vhosttest.Options{Features: layouts["split,merged,indexed"]}).fill()
}

// reflects sends several laps of the rings, in many flows.
func reflects(r *devicetest.Rig, p peer, longest int) {
	r.T.Helper()
	const burst = 40
	for n := range 15 {
		due := map[string]bool{}
		for i := range burst {
			data := labtest.Frame(i, n, []int{60, 61, 1514, longest}[(i+n)%4])
			due[string(data)] = true
			must(r.T, p.Send(data))
		}
		for len(due) > 0 {
			got, err := p.Receive(labtest.Patience)
			if err != nil || !due[string(got)] {
				r.T.Fatalf("burst %d: received %d bytes, %v; counted %+v\n%s", n, len(got), err, r.Totals(1), r.Logged())
			}
			delete(due, string(got))
		}
	}
}

func TestSlowTestpmd(t *testing.T) {
	for i := range 8 {
		packed, merged, queues := i&1, i>>1&1, 1+i>>2*3
		inOrder := (packed + merged + i>>2) % 2 // so that each of DPDK's paths runs
		options := fmt.Sprintf("packed_vq=%d,mrg_rxbuf=%d,in_order=%d", packed, merged, inOrder)
		t.Run(fmt.Sprint(options, ",queues=", queues), func(t *testing.T) {
			spec, longest, jumbo := newSpec(t), 1000, []string(nil)
			if merged == 1 { // scattered on receipt, and sent in pieces
				longest, jumbo = 9000, []string{"--max-pkt-len=9018", "--enable-scatter", "--tx-offloads=0x8000"}
			}
			r, p := beside(t, spec, 1)
			dpdk := startReflector(t, spec, options, queues, jumbo...)
			reflects(r, p, longest)
			dpdk.end(syscall.SIGINT)
			if used := strings.Count(dpdk.said(), "Forward Stats for RX Port"); queues > 1 && used != queues {
				t.Errorf("%d queues carried frames", used)
			}
			r.AwaitChange("the link is down", func() bool { return !r.Devices[1].Info().LinkUp })
			r.Finish()
			if wantDrops(r, 1, nil); strings.Contains(r.Logged(), "WARN") {
				t.Error(r.Logged())
			}
		})
	}
}

func TestTestpmdAndThePortOutliveEachOther(t *testing.T) {
	for _, options := range []string{"packed_vq=0", "packed_vq=1"} {
		t.Run(options, func(t *testing.T) {
			spec := newSpec(t)
			spec.Client = true
			r, p := beside(t, spec, 2)
			dpdk := startReflector(t, spec, options, 1)
			reflects(r, p, 1000)

			r.Stop()
			must(t, r.RemoveLast().Close())
			r.Add(spec)
			r.Start()
			r.AwaitChange("the link is up again", func() bool { return r.Devices[1].Info().LinkUp })
			r.Await("DPDK has started its rings again", func() bool {
				must(t, p.Send(labtest.Frame(0, 0, 60)))
				got, _ := p.Receive(time.Second)
				return bytes.Equal(got, labtest.Frame(0, 0, 60))
			})
			reflects(r, p, 1000)

			dpdk.end(syscall.SIGKILL)
			must(t, os.Remove(spec.Path))
			startReflector(t, spec, options, 1)
			reflects(r, p, 1000)
			r.Finish()
		})
	}
}
