#include "go_asm.h"
#include "textflag.h"

#define CONSTANT(value, x, y) \
	MOVL         $(value), AX; \
	VMOVD        AX, x;        \
	VPBROADCASTD x, y

// WORDS takes the first or the second word of eight pairs, in the order 0 1 4 5 2 3 6 7.
#define WORDS(which, pairs, y) \
	VMOVDQU pairs(SI), y; \
	VSHUFPS $which, (pairs+32)(SI), y, y

#define COLLECT(y, set) \
	VPERMQ    $0xd8, y, y; \
	VMOVMSKPS y, AX;       \
	ORQ       AX, set;     \
	RORQ      $8, set

// func plainIPv4s(b *Batch, at *lookup.Column) (plain, ipv4 uint64)
TEXT ·plainIPv4s(SB), NOSPLIT, $0-32
	MOVQ b+0(FP), SI
	MOVQ at+8(FP), DI
	CONSTANT(0xffff, X8, Y8)
	CONSTANT(0xff, X9, Y9)
	CONSTANT(const_isIPv4, X10, Y10)
	CONSTANT(const_plainTCP, X11, Y11)
	CONSTANT(const_plainUDP, X12, Y12)
	CONSTANT(const_ipv4Size, X13, Y13)
	XORL R8, R8
	XORL R9, R9
	MOVL $8, CX

eight:
	WORDS(0x88, Batch_Frames, Y0)
	WORDS(0x88, Batch_layers, Y1)
	WORDS(0xdd, Batch_layers, Y2)
	VPAND    Y8, Y1, Y3           // l3
	VPADDD   Y3, Y0, Y0
	VPERMQ   $0xd8, Y0, Y0
	VMOVDQU  Y0, (DI)
	VPSRLD   $16, Y1, Y1
	VPSUBD   Y3, Y1, Y1
	VPCMPEQD Y13, Y1, Y1
	VPCMPEQD Y11, Y2, Y3
	VPCMPEQD Y12, Y2, Y4
	VPOR     Y3, Y4, Y3
	VPAND    Y3, Y1, Y1
	COLLECT(Y1, R8)
	VPAND    Y9, Y2, Y2
	VPCMPEQD Y10, Y2, Y2
	COLLECT(Y2, R9)
	ADDQ     $64, SI
	ADDQ     $32, DI
	DECL     CX
	JNZ      eight
	MOVQ     R8, plain+16(FP)
	MOVQ     R9, ipv4+24(FP)
	VZEROUPPER
	RET
