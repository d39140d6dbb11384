package ring

import (
	"sync"

	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

// vlanFunction returns the kernel function that tells a program a frame's
// stripped tag, if the interface's driver implements it.
func vlanFunction(ifindex int) (btf.TypeID, bool) {
	if _, metadata, _ := netdevFeatures(ifindex); metadata&netdevMetadataVLANs == 0 {
		return 0, false
	}
	id, err := findVLANFunction()
	return id, err == nil
}

var findVLANFunction = sync.OnceValues(func() (btf.TypeID, error) {
	kernel, err := btf.LoadKernelSpec()
	if err != nil {
		return 0, err
	}
	var function *btf.Func
	if err := kernel.TypeByName("bpf_xdp_metadata_rx_vlan_tag", &function); err != nil {
		return 0, err
	}
	return kernel.TypeID(function)
})

// restoreVLAN writes a stripped tag back behind the MAC addresses. It expects the
// context in R1 and R6, and goes on at "redirect".
func restoreVLAN(function btf.TypeID) asm.Instructions {
	const protocol, tci = -4, -2 // on the stack, in the order of a tag
	const tagLen, macsLen = 4, 12
	code := asm.Instructions{
		asm.StoreImm(asm.RFP, protocol, 0, asm.Word),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, protocol),
		asm.Mov.Reg(asm.R3, asm.RFP),
		asm.Add.Imm(asm.R3, tci),
		{OpCode: asm.OpCode(asm.JumpClass).SetJumpOp(asm.Call), Src: asm.PseudoKfuncCall, Constant: int64(function)},
		asm.JNE.Imm32(asm.R0, 0, "redirect"),

		asm.Mov.Reg(asm.R1, asm.R6),
		asm.Mov.Imm(asm.R2, -tagLen),
		asm.FnXdpAdjustHead.Call(),
		asm.JNE.Imm(asm.R0, 0, "redirect"),
		asm.LoadMem(asm.R2, asm.R6, contextData, asm.Word),
		asm.LoadMem(asm.R3, asm.R6, contextDataEnd, asm.Word),
		asm.Mov.Reg(asm.R4, asm.R2),
		asm.Add.Imm(asm.R4, macsLen+tagLen),
		asm.JGT.Reg(asm.R4, asm.R3, "redirect"),
	}
	for at := int16(0); at < macsLen; at += 2 {
		code = append(code, asm.LoadMem(asm.R4, asm.R2, at+tagLen, asm.Half), asm.StoreMem(asm.R2, at, asm.R4, asm.Half))
	}
	return append(code,
		asm.LoadMem(asm.R4, asm.RFP, protocol, asm.Half), // already in network order
		asm.StoreMem(asm.R2, macsLen, asm.R4, asm.Half),
		asm.LoadMem(asm.R4, asm.RFP, tci, asm.Half),
		asm.HostTo(asm.BE, asm.R4, asm.Half),
		asm.StoreMem(asm.R2, macsLen+2, asm.R4, asm.Half),
	)
}
