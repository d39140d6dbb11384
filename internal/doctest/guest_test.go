package doctest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"weir/internal/guest"
)

// TestGuidesGuest follows the guide with its QEMU command in place of the stand-in.
func TestGuidesGuest(t *testing.T) {
	guest.Require(t)
	p := readPage(t, "docs/guides/virtual-machines.md")
	steps, blocks := p.steps(t), slices.DeleteFunc(slices.Clone(p.blocks), func(b block) bool { return b.language != "sh" })
	standIn := slices.IndexFunc(steps, func(st step) bool { return strings.HasPrefix(st.command, "dpdk-testpmd ") })
	cleanUp := slices.IndexFunc(steps, func(st step) bool { return strings.HasPrefix(st.command, "kill ") })
	if standIn < 0 || cleanUp < standIn || len(blocks) != 2 {
		t.Fatal("the guide should have QEMU's command, the guest's commands, the stand-in and a clean-up")
	}
	s := newShell(t, buildWeir(t))
	s.follow(steps[:standIn])

	var options []string
	words := strings.Fields(strings.ReplaceAll(strings.Join(blocks[0].lines, " "), `\`, ""))
	for pair := range slices.Chunk(words[1:], 2) {
		switch flag, value := pair[0], pair[1]; flag {
		case "-accel", "-drive": // the guest is emulated, and lives in memory
		case "-chardev":
			options = append(options, flag, strings.Replace(value, "path=", fmt.Sprintf("path=/proc/%d/root", s.pid), 1))
		case "-device":
			options = append(options, flag, value+",romfile=") // the cache has no boot ROMs
		default:
			options = append(options, flag, value)
		}
	}
	g := guest.Boot(t, guest.Options{Kernel: "6.18", CPUs: 1, QEMU: options})
	for _, line := range blocks[1].lines {
		g.Run(line)
	}
	s.follow(steps[standIn+1 : cleanUp])
}
