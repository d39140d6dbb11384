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

// The shifts that bring each of eight lanes' bits to the sign.
DATA toSign<>+0(SB)/8, $0x0000001e0000001f
DATA toSign<>+8(SB)/8, $0x0000001c0000001d
DATA toSign<>+16(SB)/8, $0x0000001a0000001b
DATA toSign<>+24(SB)/8, $0x0000001800000019
GLOBL toSign<>(SB), RODATA|NOPTR, $32

#define FILL8(at, half) \
	VPSLLVD   Y2, half, Y5;   \
	VPSRLD    $8, half, half; \
	VMOVDQU   at(SI), Y6;     \
	VPAND     Y0, Y6, Y7;     \
	VPOR      Y1, Y7, Y7;     \
	VBLENDVPS Y5, Y7, Y6, Y6; \
	VMOVDQU   Y6, at(SI)

// func fill256(column *lookup.Column, set uint64, keep, value uint32)
TEXT ·fill256(SB), NOSPLIT, $0-24
	MOVQ         column+0(FP), SI
	MOVL         keep+16(FP), AX
	VMOVD        AX, X0
	VPBROADCASTD X0, Y0
	MOVL         value+20(FP), AX
	VMOVD        AX, X1
	VPBROADCASTD X1, Y1
	VMOVDQU      toSign<>(SB), Y2
	VMOVQ        set+8(FP), X4
	VPBROADCASTD X4, Y3
	VPSRLQ       $32, X4, X4
	VPBROADCASTD X4, Y4
	FILL8(0, Y3)
	FILL8(32, Y3)
	FILL8(64, Y3)
	FILL8(96, Y3)
	FILL8(128, Y4)
	FILL8(160, Y4)
	FILL8(192, Y4)
	FILL8(224, Y4)
	VZEROUPPER
	RET

#define MATCH(at) \
	VPAND     at(SI), Y2, Y1; \
	VPCMPEQD  Y1, Y0, Y1;     \
	VMOVMSKPS Y1, DX;         \
	MOVB      DX, AX;         \
	RORQ      $8, AX

// func matching256(column *lookup.Column, mask, value uint32) uint64
TEXT ·matching256(SB), NOSPLIT, $0-24
	MOVQ         column+0(FP), SI
	MOVL         mask+8(FP), AX
	VMOVD        AX, X2
	VPBROADCASTD X2, Y2
	MOVL         value+12(FP), AX
	VMOVD        AX, X0
	VPBROADCASTD X0, Y0
	MATCH(0)
	MATCH(32)
	MATCH(64)
	MATCH(96)
	MATCH(128)
	MATCH(160)
	MATCH(192)
	MATCH(224)
	MOVQ         AX, ret+16(FP)
	VZEROUPPER
	RET

#define BLEND(at) \
	VMOVDQU32  at(SI), Z19;              \
	VPROLVD    Z16, Z19, Z19;            \
	VMOVDQU32  at(DI), Z18;              \
	VPTERNLOGD $0xd8, Z17, Z19, K1, Z18; \
	VMOVDQU32  Z18, at(DI);              \
	KSHIFTRQ   $16, K1, K1

// func blend512(to, from *lookup.Column, set uint64, rotate, mask uint32)
TEXT ·blend512(SB), NOSPLIT, $0-32
	MOVQ         to+0(FP), DI
	MOVQ         from+8(FP), SI
	KMOVQ        set+16(FP), K1
	MOVL         rotate+24(FP), AX
	VPBROADCASTD AX, Z16
	MOVL         mask+28(FP), AX
	VPBROADCASTD AX, Z17
	BLEND(0)
	BLEND(64)
	BLEND(128)
	BLEND(192)
	RET

#define BLEND8(at, half) \
	VPSLLVD Y2, half, Y5;   \
	VPSRLD  $8, half, half; \
	VPSRAD  $31, Y5, Y5;    \
	VPAND   Y0, Y5, Y5;     \
	VMOVDQU at(SI), Y6;     \
	VPSLLD  X1, Y6, Y7;     \
	VPSRLD  X8, Y6, Y6;     \
	VPOR    Y6, Y7, Y7;     \
	VPAND   Y5, Y7, Y7;     \
	VPANDN  at(DI), Y5, Y6; \
	VPOR    Y6, Y7, Y7;     \
	VMOVDQU Y7, at(DI)

// func blend256(to, from *lookup.Column, set uint64, rotate, mask uint32)
TEXT ·blend256(SB), NOSPLIT, $0-32
	MOVQ         to+0(FP), DI
	MOVQ         from+8(FP), SI
	MOVL         rotate+24(FP), AX
	VMOVD        AX, X1
	NEGL         AX
	ADDL         $32, AX
	VMOVD        AX, X8
	MOVL         mask+28(FP), AX
	VMOVD        AX, X0
	VPBROADCASTD X0, Y0
	VMOVDQU      toSign<>(SB), Y2
	VMOVQ        set+16(FP), X4
	VPBROADCASTD X4, Y3
	VPSRLQ       $32, X4, X4
	VPBROADCASTD X4, Y4
	BLEND8(0, Y3)
	BLEND8(32, Y3)
	BLEND8(64, Y3)
	BLEND8(96, Y3)
	BLEND8(128, Y4)
	BLEND8(160, Y4)
	BLEND8(192, Y4)
	BLEND8(224, Y4)
	VZEROUPPER
	RET

// func pack256(into, frames *Frames, set uint64, orders *[16][8]uint32)
TEXT ·pack256(SB), NOSPLIT, $0-32
	MOVQ into+0(FP), DI
	MOVQ frames+8(FP), SI
	MOVQ set+16(FP), AX
	MOVQ orders+24(FP), BX

four:
	MOVL    AX, DX
	ANDL    $15, DX
	POPCNTL DX, CX
	SHLL    $5, DX
	VMOVDQU (BX)(DX*1), Y0
	VPERMD  (SI), Y0, Y0
	VMOVDQU Y0, (DI)
	LEAQ    (DI)(CX*8), DI
	ADDQ    $32, SI
	SHRQ    $4, AX
	JNZ     four
	VZEROUPPER
	RET

#define PACK(at) \
	KMOVW       AX, K1;            \
	VMOVDQU64   at(SI), Z16;       \
	VPCOMPRESSQ.Z Z16, K1, Z16;    \
	VMOVDQU64   Z16, (DI);         \
	MOVBLZX     AX, DX;            \
	POPCNTL     DX, DX;            \
	LEAQ        (DI)(DX*8), DI;    \
	SHRQ        $8, AX

// func pack512(into, frames *Frames, set uint64)
TEXT ·pack512(SB), NOSPLIT, $0-24
	MOVQ into+0(FP), DI
	MOVQ frames+8(FP), SI
	MOVQ set+16(FP), AX
	PACK(0)
	PACK(64)
	PACK(128)
	PACK(192)
	PACK(256)
	PACK(320)
	PACK(384)
	PACK(448)
	RET

// func count256(counters *tally.Traffic, index *lookup.Column, frames *Frames, set uint64)
TEXT ·count256(SB), NOSPLIT, $0-32
	MOVQ  counters+0(FP), DI
	MOVQ  index+8(FP), SI
	MOVQ  frames+16(FP), DX
	MOVQ  set+24(FP), R8
	MOVL  $1, AX
	VMOVQ AX, X1

lane:
	TZCNTQ  R8, CX
	MOVL    (SI)(CX*4), AX
	SHLQ    $4, AX
	VPINSRD $2, 4(DX)(CX*8), X1, X0
	VPADDQ  (DI)(AX*1), X0, X0
	VMOVDQU X0, (DI)(AX*1)
	BLSRQ   R8, R8
	JNZ     lane
	RET

// func gatherBMI(into *lookup.Column, base unsafe.Pointer, refs *lookup.Column, set uint64)
TEXT ·gatherBMI(SB), NOSPLIT, $0-32
	MOVQ into+0(FP), DI
	MOVQ base+8(FP), SI
	MOVQ refs+16(FP), BX
	MOVQ set+24(FP), R8

lane:
	TZCNTQ R8, CX
	MOVL   (BX)(CX*4), AX
	ADDQ   AX, AX
	MOVL   (SI)(AX*8), AX
	MOVL   AX, (DI)(CX*4)
	BLSRQ  R8, R8
	JNZ    lane
	RET

#define QUARTERS(step) \
	step(0, Z16, Z20, K1);   \
	step(64, Z17, Z21, K2);  \
	step(128, Z18, Z22, K3); \
	step(192, Z19, Z23, K4)

#define LOAD(at, refs, words, k) \
	VMOVDQU32 at(BX), refs; \
	VMOVDQU32 at(DI), words

#define SHARE(at, refs, words, k) \
	VPCMPEQD  refs, Z24, K5, k; \
	VMOVDQA32 Z25, k, words;    \
	KSHIFTRQ  $16, K5, K5

// ALIKE serves the lanes that have the ref of the first in R8, and takes them out.
#define ALIKE \
	TZCNTQ       R8, CX;          \
	MOVL         (BX)(CX*4), AX;  \
	VPBROADCASTD AX, Z24;         \
	ADDQ         AX, AX;          \
	VPBROADCASTD (SI)(AX*8), Z25; \
	KMOVQ        R8, K5;          \
	QUARTERS(SHARE);              \
	KUNPCKWD     K1, K2, K1;      \
	KUNPCKWD     K3, K4, K3;      \
	KUNPCKDQ     K1, K3, K1;      \
	KMOVQ        K1, AX;          \
	XORQ         AX, R8

#define STORE(at, refs, words, k) VMOVDQU32 words, at(DI)

// A batch often has two programs, such as to permit and to deny. Those cost a compare each.
//
// func gather512(into *lookup.Column, base unsafe.Pointer, refs *lookup.Column, set uint64)
TEXT ·gather512(SB), NOSPLIT, $0-32
	MOVQ into+0(FP), DI
	MOVQ base+8(FP), SI
	MOVQ refs+16(FP), BX
	MOVQ set+24(FP), R8
	QUARTERS(LOAD)
	ALIKE
	JZ   store
	ALIKE

store:
	QUARTERS(STORE)
	TESTQ R8, R8
	JZ    done
	MOVQ  R8, set+24(FP)
	JMP   ·gatherBMI(SB)

done:
	RET

#define ADD8(at) \
	VPADDD at(SI), Y0, Y0; \
	VPADDD (at+32)(SI), Y1, Y1

// func allBytes256(frames *Frames) uint64
TEXT ·allBytes256(SB), NOSPLIT, $0-16
	MOVQ         frames+0(FP), SI
	VMOVDQU      (SI), Y0
	VMOVDQU      32(SI), Y1
	ADD8(64)
	ADD8(128)
	ADD8(192)
	ADD8(256)
	ADD8(320)
	ADD8(384)
	ADD8(448)
	VPADDD       Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPADDD       X1, X0, X0
	VPEXTRD      $1, X0, AX
	VPEXTRD      $3, X0, DX
	ADDQ         DX, AX
	MOVQ         AX, ret+8(FP)
	VZEROUPPER
	RET
