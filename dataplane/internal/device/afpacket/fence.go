package afpacket

import (
	"errors"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"weir/dataplane/internal/device/iface"
)

// fewLinks are as many ports as are fenced off by BPF links, where there is a choice.
// To make or end a link holds up every change to the host's interfaces for a grace period.
const fewLinks = 16

// fenceOff drops what an interface receives, after packet sockets have seen it and before
// the host's stack does. Both ways end with the process, which a tc filter would not.
func (driver *Driver) fenceOff(f *iface.Facts) (undo func() error, err error) {
	ways := []func(*iface.Facts) (func() error, error){dropByLink, driver.chains.drop}
	if driver.ports.Load() > fewLinks {
		ways[0], ways[1] = ways[1], ways[0]
	}
	for _, way := range ways {
		undo, failure := way(f)
		if failure == nil {
			return undo, nil
		}
		err = errors.Join(err, failure)
	}
	return nil, err
}

func dropByLink(f *iface.Facts) (undo func() error, err error) {
	const drop = 2 // TCX_DROP
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "weir_fence", Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, drop), asm.Return()},
	})
	if err != nil {
		return nil, err
	}
	defer program.Close()
	attached, err := link.AttachTCX(link.TCXOptions{Interface: f.Index, Program: program, Attach: ebpf.AttachTCXIngress})
	if err != nil {
		return nil, err
	}
	return attached.Close, nil
}
