#include "textflag.h"

// func equal512(column *lookup.Column, value uint32) uint64
TEXT ·equal512(SB), NOSPLIT, $0-24
	MOVQ         column+0(FP), SI
	MOVL         value+8(FP), AX
	VPBROADCASTD AX, Z16
	VPCMPEQD     (SI), Z16, K1
	VPCMPEQD     64(SI), Z16, K2
	VPCMPEQD     128(SI), Z16, K3
	VPCMPEQD     192(SI), Z16, K4
	KUNPCKWD     K1, K2, K1
	KUNPCKWD     K3, K4, K3
	KUNPCKDQ     K1, K3, K1
	KMOVQ        K1, AX
	MOVQ         AX, ret+16(FP)
	RET

#define EQUAL(at) \
	VPCMPEQD  at(SI), Y0, Y1; \
	VMOVMSKPS Y1, DX;         \
	MOVB      DX, AX;         \
	RORQ      $8, AX

// func equal256(column *lookup.Column, value uint32) uint64
TEXT ·equal256(SB), NOSPLIT, $0-24
	MOVQ         column+0(FP), SI
	MOVL         value+8(FP), AX
	VMOVD        AX, X0
	VPBROADCASTD X0, Y0
	EQUAL(0)
	EQUAL(32)
	EQUAL(64)
	EQUAL(96)
	EQUAL(128)
	EQUAL(160)
	EQUAL(192)
	EQUAL(224)
	MOVQ         AX, ret+16(FP)
	VZEROUPPER
	RET

#define FILL(at) \
	VMOVDQU32  at(SI), Z18;              \
	VPTERNLOGD $0xea, Z17, Z16, K1, Z18; \
	VMOVDQU32  Z18, at(SI);              \
	KSHIFTRQ   $16, K1, K1

// func fill512(column *lookup.Column, set uint64, keep, value uint32)
TEXT ·fill512(SB), NOSPLIT, $0-24
	MOVQ         column+0(FP), SI
	KMOVQ        set+8(FP), K1
	MOVL         keep+16(FP), AX
	VPBROADCASTD AX, Z16
	MOVL         value+20(FP), AX
	VPBROADCASTD AX, Z17
	FILL(0)
	FILL(64)
	FILL(128)
	FILL(192)
	RET
