// The usual IPv4 packet, sixteen at a time, in AVX-512.

#include "go_asm.h"
#include "textflag.h"

DATA swap<>+0(SB)/8, $0x0405060700010203
DATA swap<>+8(SB)/8, $0x0c0d0e0f08090a0b
GLOBL swap<>(SB), RODATA|NOPTR, $16

DATA evens<>+0(SB)/8, $0x0e0c0a0806040200
DATA evens<>+8(SB)/8, $0x1e1c1a1816141210
GLOBL evens<>(SB), RODATA|NOPTR, $16

#define CONSTANT(name, value) \
	DATA name<>+0(SB)/4, value; \
	GLOBL name<>(SB), RODATA|NOPTR, $4

CONSTANT(typeAndCode, $0xffff0000)
CONSTANT(plainIPv4, $0x08004500)
CONSTANT(version, $0xffffff00)
CONSTANT(fragment, $0xff3f0000)
CONSTANT(byte1, $0xff00)
CONSTANT(typeIPv4, $0x08000000)
CONSTANT(network, $const_isIPv4)
CONSTANT(tcp, $0x0600)
CONSTANT(udp, $0x1100)
CONSTANT(sctp, $0x8400)
CONSTANT(icmp, $0x0100)
CONSTANT(icmp6, $0x3a00)

#define SPREAD(value, z) \
	MOVL         value, AX; \
	VPBROADCASTD AX, z

// PAIR loads, of two frames that are four lanes apart, the eight words from the one before the IP header.
#define PAIR(lane, y, z) \
	MOVL         (4*lane)(SP), AX;    \
	MOVL         (4*lane+16)(SP), DX; \
	VMOVDQU      10(SI)(AX*1), y;     \
	VINSERTI64X4 $1, 10(SI)(DX*1), z, z

#define TURN(a, b, c, d) \
	VPUNPCKLDQ  b, a, Z8;    \
	VPUNPCKHDQ  b, a, Z9;    \
	VPUNPCKLDQ  d, c, Z10;   \
	VPUNPCKHDQ  d, c, Z11;   \
	VPUNPCKLQDQ Z10, Z8, a;  \
	VPUNPCKHQDQ Z10, Z8, b;  \
	VPUNPCKLQDQ Z11, Z9, c;  \
	VPUNPCKHQDQ Z11, Z9, d

#define LATE_WORD(a, b, z) \
	VSHUFI32X4 $0xdd, b, a, z; \
	VPSHUFB    Z31, z, z

#define IS(proto, k) VPCMPEQD.BCST proto<>(SB), Z3, k

#define COLUMN(n) (Batch_Keys+256*n)(DI)(CX*4)

#define LAYERS(y, k, at) \
	VPMOVZXDQ y, Z5;       \
	VPSLLQ    $32, Z5, Z5; \
	VPORQ     Z26, Z5, Z5; \
	VMOVDQU64 Z5, k, (Batch_layers+at)(DI)(CX*8)

// func parseSixteens(b *Batch, base unsafe.Pointer, tags uint32, set uint64) (others uint64)
TEXT ·parseSixteens(SB), NOSPLIT, $64-40
	MOVQ            b+0(FP), DI
	MOVL            tags+16(FP), BX
	MOVQ            base+8(FP), SI
	ADDQ            BX, SI
	MOVQ            set+24(FP), R8
	MOVQ            R8, R9
	VBROADCASTI32X4 swap<>(SB), Z31
	VPMOVZXBD       evens<>(SB), Z30
	SPREAD($1, Z29)
	VPADDD          Z30, Z29, Z29
	TZCNTQ          R8, CX
	VPBROADCASTD    Batch_Frames(DI)(CX*8), Z28 // is read in place of the frames outside the set
	ADDL            $const_ethernetSize, BX
	VPBROADCASTD    BX, Z27                     // l3
	IMUL3L          $0x10001, BX, BX
	ADDL            $(const_ipv4Size<<16), BX
	VPBROADCASTQ    BX, Z26                     // l3 and l4, as layers has them
	SPREAD($const_ipv4Size, Z16)
	SPREAD($(const_ipv4Size+4), Z17)
	SPREAD($(const_ipv4Size+8), Z18)
	SPREAD($(const_ipv4Size+12), Z19)
	SPREAD($(const_ipv4Size+20), Z20)
	VPBROADCASTD    typeIPv4<>(SB), Z21
	XORL            CX, CX

sixteen:
	TESTW     R8, R8
	JZ        next
	KMOVW     R8, K1
	VMOVDQU32 Batch_Frames(DI)(CX*8), Z0
	VMOVDQA32 Z0, Z15
	VPERMT2D  (Batch_Frames+64)(DI)(CX*8), Z30, Z0
	VPERMT2D  (Batch_Frames+64)(DI)(CX*8), Z29, Z15 // the frames' lengths
	VPBLENDMD Z0, Z28, K1, Z0
	VMOVDQU32 Z0, (SP)
	PAIR(0, Y0, Z0)
	PAIR(1, Y1, Z1)
	PAIR(2, Y2, Z2)
	PAIR(3, Y3, Z3)
	PAIR(8, Y4, Z4)
	PAIR(9, Y5, Z5)
	PAIR(10, Y6, Z6)
	PAIR(11, Y7, Z7)
	TURN(Z0, Z1, Z2, Z3)
	TURN(Z4, Z5, Z6, Z7)
	LATE_WORD(Z0, Z4, Z12)
	LATE_WORD(Z1, Z5, Z13)
	LATE_WORD(Z2, Z6, Z14)
	VSHUFI32X4 $0x88, Z4, Z0, Z0
	VSHUFI32X4 $0x88, Z5, Z1, Z1
	VSHUFI32X4 $0x88, Z6, Z2, Z2
	VSHUFI32X4 $0x88, Z7, Z3, Z3

	VPSRLD         $16, Z0, Z0
	VPSLLD         $16, Z1, Z4
	VPORD          Z4, Z0, Z0
	VPSHUFB        Z31, Z0, Z0                   // the type, version, header length and class
	VPANDD.BCST    version<>(SB), Z0, Z0
	VPCMPEQD.BCST  plainIPv4<>(SB), Z0, K1, K1
	VPTESTNMD.BCST fragment<>(SB), Z2, K1, K1
	VPANDD.BCST    byte1<>(SB), Z3, Z3           // the protocol, shifted
	VPSHUFB        Z31, Z1, Z2
	VPSLLD         $16, Z2, Z2
	VPSRLD         $16, Z2, Z2                   // the packet's length
	VPADDD         Z27, Z2, Z4
	VPCMPUD        $2, Z15, Z4, K1, K1

	IS(tcp, K2)
	IS(udp, K3)
	IS(sctp, K4)
	IS(icmp, K5)
	IS(icmp6, K6)
	VPBLENDMD Z20, Z16, K2, Z4
	VMOVDQA32 Z18, K3, Z4
	VMOVDQA32 Z19, K4, Z4
	VMOVDQA32 Z18, K5, Z4
	VMOVDQA32 Z17, K6, Z4
	VPCMPUD   $2, Z2, Z4, K1, K1 // has room for its transport header
	KORW      K2, K3, K2
	KORW      K2, K4, K2
	KORW      K5, K6, K5

	VPANDD.BCST.Z   typeAndCode<>(SB), Z14, K5, Z4
	VMOVDQA32       Z14, K2, Z4
	VMOVDQU32       Z12, K1, COLUMN(const_colSrc)
	VMOVDQU32       Z13, K1, COLUMN(const_colDst)
	VMOVDQU32       Z4, K1, COLUMN(const_colPorts)
	VPSRLD          $8, Z3, Z4
	VPTERNLOGD.BCST $0xf8, byte1<>(SB), Z1, Z4
	VPORD           Z21, Z4, Z4
	VMOVDQU32       Z4, K1, COLUMN(const_colType)

	VPORD.BCST    network<>(SB), Z3, Z3
	VEXTRACTI64X4 $1, Z3, Y4
	KSHIFTRW      $8, K1, K2
	LAYERS(Y3, K1, 0)
	LAYERS(Y4, K2, 64)
	KMOVW         K1, AX
	SHLXQ         CX, AX, AX
	XORQ          AX, R9

next:
	ADDL $16, CX
	SHRQ $16, R8
	JNZ  sixteen
	MOVQ R9, others+32(FP)
	VZEROUPPER
	RET
