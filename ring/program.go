package ring

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// The fields of struct xdp_md, and the verdict, that the program uses.
const (
	contextData    = 0
	contextDataEnd = 4
	contextQueue   = 16
	verdictDrop    = 1
)

// Program is the XDP program on one interface. It sends every frame to its
// queue's socket, and drops it if there is none. It is attached through a BPF
// link, so it goes when the process does.
type Program struct {
	sockets   *ebpf.Map
	link      link.Link
	keepsVLAN bool
}

// Attach attaches the program to an interface with so many receive queues, in
// its driver or else generically. Its errors wrap the kernel's: EPERM without
// CAP_BPF and CAP_NET_ADMIN, EBUSY or EEXIST if another program stays attached.
func Attach(ifindex, queues int, generic bool) (*Program, error) {
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Name: "weir_sockets", Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: uint32(queues)})
	if err != nil {
		return nil, fmt.Errorf("make the socket map: %w", err)
	}
	p := &Program{sockets: sockets}
	if err := p.attach(ifindex, generic); err != nil {
		return nil, errors.Join(err, sockets.Close())
	}
	return p, nil
}

func (p *Program) attach(ifindex int, generic bool) error {
	program, err := p.load(ifindex, generic)
	if err != nil {
		return fmt.Errorf("load the XDP program: %w", err)
	}
	defer program.Close() // the link holds it
	options := link.XDPOptions{Program: program, Interface: ifindex, Flags: link.XDPDriverMode}
	if generic {
		options.Flags = link.XDPGenericMode
	}
	err = whileHeld(func() (err error) {
		p.link, err = link.AttachXDP(options)
		return err
	}, unix.EBUSY, unix.EEXIST)
	if err != nil {
		return fmt.Errorf("attach the XDP program: %w", err)
	}
	return nil
}

// load prefers the program that restores VLAN tags, which only a driver can run.
func (p *Program) load(ifindex int, generic bool) (*ebpf.Program, error) {
	redirect := asm.Instructions{
		asm.LoadMapPtr(asm.R1, p.sockets.FD()).WithSymbol("redirect"),
		asm.LoadMem(asm.R2, asm.R6, contextQueue, asm.Word),
		asm.Mov.Imm(asm.R3, verdictDrop),
		asm.FnRedirectMap.Call(),
		asm.Return(),
	}
	build := func(prologue asm.Instructions) *ebpf.ProgramSpec {
		code := append(asm.Instructions{asm.Mov.Reg(asm.R6, asm.R1)}, prologue...)
		// Only a program with a GPL-compatible licence may ask for the tag.
		return &ebpf.ProgramSpec{Name: "weir", Type: ebpf.XDP, Flags: unix.BPF_F_XDP_HAS_FRAGS, License: "Dual MIT/GPL", Instructions: append(code, redirect...)}
	}
	if !generic {
		if function, ok := vlanFunction(ifindex); ok {
			spec := build(restoreVLAN(function))
			spec.Ifindex, spec.Flags = uint32(ifindex), spec.Flags|unix.BPF_F_XDP_DEV_BOUND_ONLY
			if program, err := ebpf.NewProgram(spec); err == nil {
				p.keepsVLAN = true
				return program, nil
			}
		}
	}
	spec := build(nil)
	program, err := ebpf.NewProgram(spec)
	if errors.Is(err, unix.EINVAL) { // before Linux 5.18, no program takes a frame of several buffers
		spec.Flags = 0
		return ebpf.NewProgram(spec)
	}
	return program, err
}

// KeepsVLAN reports whether the program puts back a VLAN tag that arrives
// outside the frame. That takes Linux 6.8 and a driver that tells it the tag.
func (p *Program) KeepsVLAN() bool { return p.keepsVLAN }

// Steer sends the frames of a socket's queue to it, until it is closed.
func (p *Program) Steer(s *Socket) error {
	if err := p.sockets.Put(uint32(s.binding.Queue), uint32(s.fd)); err != nil {
		return fmt.Errorf("steer queue %d to its socket: %w", s.binding.Queue, err)
	}
	return nil
}

// Close detaches the program.
func (p *Program) Close() error { return errors.Join(p.link.Close(), p.sockets.Close()) }
