#include "go_asm.h"
#include "textflag.h"

// func prefetch(address unsafe.Pointer)
TEXT ·prefetch(SB), NOSPLIT, $0-8
	MOVQ       address+0(FP), AX
	PREFETCHT0 (AX)
	RET

// func prefetchEach(base unsafe.Pointer, places *lookup.Column, set uint64)
TEXT ·prefetchEach(SB), NOSPLIT, $0-24
	MOVQ  base+0(FP), DI
	MOVQ  places+8(FP), SI
	MOVQ  set+16(FP), BX
	TESTQ BX, BX
	JZ    done

lane:
	BSFQ       BX, CX
	MOVL       (SI)(CX*4), CX
	PREFETCHT0 (DI)(CX*8)
	LEAQ       -1(BX), AX
	ANDQ       AX, BX
	JNZ        lane

done:
	RET

// The kernels for AVX-512 take 16 lanes at a time. DI is the Plain, moved on to those lanes,
// K7 is those of them that are in the set, and CX is the first one's number.

// ROWS loads 16 bytes from three places in each of four rows, four lanes apart. The rows' offsets from SI are on the stack.
#define ROWS(lane, scale, a, b, c, xa, za, xb, zb, xc, zc) \
	MOVL         (4*lane)(SP), AX;           \
	VMOVDQU32    a(SI)(AX*scale), xa;        \
	VMOVDQU32    b(SI)(AX*scale), xb;        \
	VMOVDQU32    c(SI)(AX*scale), xc;        \
	ROW(1, lane, scale, a, b, c, za, zb, zc); \
	ROW(2, lane, scale, a, b, c, za, zb, zc); \
	ROW(3, lane, scale, a, b, c, za, zb, zc)

#define ROW(n, lane, scale, a, b, c, za, zb, zc) \
	MOVL         (4*lane+16*n)(SP), AX;       \
	VINSERTI32X4 $n, a(SI)(AX*scale), za, za; \
	VINSERTI32X4 $n, b(SI)(AX*scale), zb, zb; \
	VINSERTI32X4 $n, c(SI)(AX*scale), zc, zc

#define TRANSPOSE(z0, z1, z2, z3) \
	VPUNPCKLDQ  z1, z0, Z12;  \
	VPUNPCKHDQ  z1, z0, Z13;  \
	VPUNPCKLDQ  z3, z2, Z14;  \
	VPUNPCKHDQ  z3, z2, z3;   \
	VPUNPCKLQDQ Z14, Z12, z0; \
	VPUNPCKHQDQ Z14, Z12, z1; \
	VPUNPCKLQDQ z3, Z13, z2;  \
	VPUNPCKHQDQ z3, Z13, z3

// COLUMNS leaves four words from each of three places in Z0 to Z11. A lane outside the set reads the row at SI.
#define COLUMNS(offsets, scale, a, b, c) \
	VMOVDQU32.Z offsets(DI), K7, Z0;                   \
	VMOVDQU32   Z0, (SP);                              \
	ROWS(0, scale, a, b, c, X0, Z0, X4, Z4, X8, Z8);   \
	ROWS(1, scale, a, b, c, X1, Z1, X5, Z5, X9, Z9);   \
	ROWS(2, scale, a, b, c, X2, Z2, X6, Z6, X10, Z10); \
	ROWS(3, scale, a, b, c, X3, Z3, X7, Z7, X11, Z11); \
	TRANSPOSE(Z0, Z1, Z2, Z3);                         \
	TRANSPOSE(Z4, Z5, Z6, Z7);                         \
	TRANSPOSE(Z8, Z9, Z10, Z11)

// COLLECT adds 16 lanes to a set.
#define COLLECT(k, set) \
	KMOVW k, AX;      \
	SHLXQ CX, AX, AX; \
	ORQ   AX, set

#define CONSTANT(value, z) \
	MOVL         $(value), AX; \
	VPBROADCASTD AX, z

DATA swapBytes<>+0(SB)/8, $0x0405060700010203
DATA swapBytes<>+8(SB)/8, $0x0c0d0e0f08090a0b
GLOBL swapBytes<>(SB), RODATA|NOPTR, $16

// HALVES adds the two halves of each word to Z12.
#define HALVES(z) \
	VPANDD z, Z17, Z13;   \
	VPSRLD $16, z, Z14;   \
	VPADDD Z13, Z12, Z12; \
	VPADDD Z14, Z12, Z12

// func readPlain512(p *Plain, base unsafe.Pointer, s *seeds, shift uint32, set uint64) (invalid, damaged, summed uint64)
TEXT ·readPlain512(SB), NOSPLIT, $64-64
	MOVQ            p+0(FP), DI
	MOVQ            base+8(FP), SI
	MOVQ            s+16(FP), DX
	MOVL            shift+24(FP), AX
	VPBROADCASTD    AX, Z28
	MOVQ            set+32(FP), BX
	VBROADCASTI32X4 swapBytes<>(SB), Z16
	CONSTANT(0xffff, Z17)
	CONSTANT(0xff, Z18)
	CONSTANT(const_protoTCP, Z19)
	CONSTANT(const_ipv4, Z20)
	CONSTANT(const_ipv4Size, Z21) // and TCP's
	CONSTANT(const_udpSize, Z22)
	CONSTANT(const_firstMixer, Z23)
	CONSTANT(const_secondMixer, Z24)
	CONSTANT(1, Z25)
	CONSTANT(31, Z26)
	MOVL            $0xaaaa, AX
	KMOVW           AX, K6        // the odd lanes
	XORL            CX, CX
	XORL            R8, R8
	XORL            R9, R9
	XORL            R10, R10

sixteen:
	TESTW BX, BX
	JZ    skip
	KMOVW BX, K7

	// The last place lies up to 8 bytes past a datagram, which the pool allows.
	COLUMNS(Plain_At, 1, 0, 16, 20)
	VPSHUFB Z16, Z0, Z0   // version and length
	VPSHUFB Z16, Z1, Z1
	VPSHUFB Z16, Z2, Z2   // TTL, protocol and checksum
	VPSHUFB Z16, Z3, Z3   // source
	VPSHUFB Z16, Z4, Z4   // destination
	VPSHUFB Z16, Z5, Z5   // ports
	VPSHUFB Z16, Z6, Z6   // UDP's length and checksum

	VPXORD Z12, Z12, Z12
	HALVES(Z0)
	HALVES(Z1)
	HALVES(Z2)
	HALVES(Z3)
	HALVES(Z4)
	VPSRLD $16, Z12, Z13
	VPANDD Z17, Z12, Z12
	VPADDD Z13, Z12, Z12
	VPCMPD $4, Z17, Z12, K7, K1
	COLLECT(K1, R9)

	VPSRLD    $16, Z2, Z2
	VPANDD    Z18, Z2, Z2
	VPCMPEQD  Z19, Z2, K7, K2 // TCP
	VPTESTMD  Z17, Z6, K7, K1
	KORW      K1, K2, K1
	COLLECT(K1, R10)
	VMOVDQU32 Plain_Zone(DI), Z7
	VPSLLD    $const_zoneShift, Z7, Z7
	VPTERNLOGD $0xfe, Z20, Z7, Z2 // the kind
	VMOVDQU32 Z3, K7, Plain_src(DI)
	VMOVDQU32 Z4, K7, Plain_dst(DI)
	VMOVDQU32 Z5, K7, Plain_ports(DI)
	VMOVDQU32 Z2, K7, Plain_kinds(DI)

	VPSRLD    $16, Z6, Z6       // the size that the transport header gives
	VPANDD    Z18, Z11, Z11
	VPSRLD    $4, Z11, Z11
	VPSLLD    $2, Z11, K2, Z6
	VPBLENDMD Z21, Z22, K2, Z7  // the least
	VPANDD    Z17, Z0, Z0
	VPSUBD    Z21, Z0, Z0       // the most
	VPSRLD    $16, Z5, Z8
	VPANDD    Z17, Z5, Z5
	VPMINUD   Z5, Z8, Z9
	VPMAXUD   Z5, Z8, Z5
	VPCMPUD   $5, Z7, Z6, K1
	VPCMPUD   $2, Z0, Z6, K1, K1
	VPTESTMD  Z9, Z9, K1, K1
	KANDNW    K7, K1, K1
	COLLECT(K1, R8)

	// As in hashIPv4.
	VPSLLD      $16, Z9, Z9
	VPORD       Z9, Z5, Z5
	VPMINUD     Z3, Z4, Z0
	VPMAXUD     Z3, Z4, Z1
	VPADDD.BCST (DX), Z0, Z0
	VPADDD.BCST 8(DX), Z1, Z1
	VPADDD.BCST 16(DX), Z5, Z5
	VPADDD.BCST 24(DX), Z2, Z2
	VPMULUDQ    Z0, Z1, Z6
	VPMULUDQ    Z5, Z2, Z7
	VPADDQ      Z7, Z6, Z6        // the even lanes' sums
	VPSRLQ      $32, Z0, Z0
	VPSRLQ      $32, Z1, Z1
	VPSRLQ      $32, Z5, Z5
	VPSRLQ      $32, Z2, Z2
	VPMULUDQ    Z0, Z1, Z0
	VPMULUDQ    Z5, Z2, Z5
	VPADDQ      Z5, Z0, Z0        // the odd lanes'
	VPSRLQ      $32, Z6, Z1
	VMOVDQA32   Z0, K6, Z1        // the high halves
	VPSLLQ      $32, Z0, Z0
	VMOVDQA32   Z0, K6, Z6        // the low halves
	VPMULLD     Z23, Z1, Z1
	VPXORD      Z1, Z6, Z6
	VPMULLD     Z23, Z6, Z6
	VPSRLD      $15, Z6, Z0
	VPXORD      Z0, Z6, Z6
	VPMULLD     Z24, Z6, Z6
	VPSRLVD     Z28, Z6, Z6
	VMOVDQU32   Z6, K7, Plain_places(DI)
	VPSRLD      $27, Z1, Z0
	VPSRLD      $22, Z1, Z1
	VPANDD      Z26, Z1, Z1
	VPSLLVD     Z0, Z25, Z0
	VPSLLVD     Z1, Z25, Z1
	VPORD       Z0, Z1, Z1
	VMOVDQU32   Z1, K7, Plain_filters(DI)

skip:
	ADDQ $64, DI
	ADDL $16, CX
	SHRQ $16, BX
	JNZ  sixteen
	MOVQ R8, invalid+40(FP)
	MOVQ R9, damaged+48(FP)
	MOVQ R10, summed+56(FP)
	VZEROUPPER
	RET

// func checkSums512(p *Plain, base unsafe.Pointer, set uint64) uint64
// It adds little-endian words, from the addresses on, and so swaps the rest of the pseudo-header.
TEXT ·checkSums512(SB), NOSPLIT, $0-32
	MOVQ p+0(FP), DI
	MOVQ set+16(FP), BX
	MOVQ $-1, R9
	XORL R8, R8
	CONSTANT(0xffff, Z17)

lane:
	TZCNTQ  BX, CX
	MOVL    Plain_At(DI)(CX*4), SI
	ADDQ    base+8(FP), SI
	MOVWLZX 2(SI), DX
	ROLW    $8, DX
	MOVBLZX 9(SI), R10
	LEAL    -const_ipv4Size(DX)(R10*1), R10
	SHLL    $8, R10
	SUBL    $12, DX
	VPXORD  Z12, Z12, Z12
	CMPL    DX, $64
	JLS     last

line:
	VMOVDQU32 12(SI), Z0
	HALVES(Z0)
	ADDQ      $64, SI
	SUBL      $64, DX
	CMPL      DX, $64
	JHI       line

last:
	BZHIQ         DX, R9, AX
	KMOVQ         AX, K1
	VMOVDQU8.Z    12(SI), K1, Z0
	HALVES(Z0)
	VEXTRACTI64X4 $1, Z12, Y0
	VPADDD        Y0, Y12, Y0
	VEXTRACTI128  $1, Y0, X1
	VPADDD        X1, X0, X0
	VPSHUFD       $0x4e, X0, X1
	VPADDD        X1, X0, X0
	VMOVQ         X0, AX
	ADDL          AX, R10
	SHRQ          $32, AX
	ADDL          AX, R10
	RORXL         $16, R10, AX
	ADDL          R10, AX                 // folds into the high half
	CMPL          AX, $0xffff0000
	SBBQ          AX, AX
	BLSIQ         BX, DX
	ANDQ          DX, AX
	ORQ           AX, R8
	BLSRQ         BX, BX
	JNZ           lane
	MOVQ          R8, ret+24(FP)
	VZEROUPPER
	RET

// func enterChainsBMI(p *Plain, heads *uint64, entries unsafe.Pointer, set uint64)
TEXT ·enterChainsBMI(SB), NOSPLIT, $0-32
	MOVQ p+0(FP), DI
	MOVQ heads+8(FP), SI
	MOVQ entries+16(FP), R8
	MOVQ set+24(FP), BX
	XORL R9, R9
	MOVQ BX, R10

ahead:
	TZCNTQ     R10, CX
	MOVL       Plain_places(DI)(CX*4), AX
	PREFETCHT0 (SI)(AX*8)
	BLSRQ      R10, R10
	JNZ        ahead

lane:
	TZCNTQ     BX, CX
	MOVL       Plain_places(DI)(CX*4), AX
	MOVQ       (SI)(AX*8), AX
	RORXQ      $32, AX, DX
	ANDNL      Plain_filters(DI)(CX*4), DX, DX
	CMOVLNE    R9, AX
	MOVL       AX, Plain_links(DI)(CX*4)
	ANDL       $-2, AX
	SHLL       $3, AX                          // an entry is 16 places
	MOVL       AX, Plain_places(DI)(CX*4)
	PREFETCHT0 (R8)(AX*8)
	BLSRQ      BX, BX
	JNZ        lane
	RET

// func meetEntries512(p *Plain, entries unsafe.Pointer, set uint64) uint64
TEXT ·meetEntries512(SB), NOSPLIT, $64-32
	MOVQ p+0(FP), DI
	MOVQ entries+8(FP), SI
	MOVQ set+16(FP), BX
	CONSTANT(const_reply, Z16)
	CONSTANT(const_translated, Z17)
	XORL CX, CX
	XORL R8, R8

sixteen:
	TESTW     BX, BX
	JZ        skip
	KMOVW     BX, K7
	COLUMNS(Plain_places, 8, entry_orig, entry_reply, entry_state)
	VMOVDQU32 Plain_links(DI), Z18
	VPCMPEQD  Plain_kinds(DI), Z3, K7, K3
	VPTESTNMD Z16, Z18, K3, K1
	VPTESTMD  Z17, Z11, K1, K2           // its reply is in another chain
	KANDNW    K3, K2, K2
	VPCMPEQD  Plain_src(DI), Z0, K1, K1
	VPCMPEQD  Plain_src(DI), Z4, K2, K2
	VPCMPEQD  Plain_dst(DI), Z1, K1, K1
	VPCMPEQD  Plain_dst(DI), Z5, K2, K2
	VPCMPEQD  Plain_ports(DI), Z2, K1, K1
	VPCMPEQD  Plain_ports(DI), Z6, K2, K2
	KANDNW    K2, K1, K2
	VPORD     Z16, Z18, K2, Z18
	VMOVDQU32 Z18, Plain_links(DI)
	KORW      K1, K2, K1
	KANDNW    K7, K1, K1
	COLLECT(K1, R8)
	VMOVDQU32 Z0, K7, Plain_Src(DI)
	VMOVDQU32 Z1, K7, Plain_Dst(DI)
	VMOVDQU32 Z2, K7, Plain_Ports(DI)
	VMOVDQU32 Z7, K7, Plain_expiries(DI)
	VMOVDQU32 Z8, K7, Plain_stages(DI)
	VMOVDQU32 Z10, K7, Plain_Mark(DI)
	VMOVDQU32 Z11, K7, Plain_flags(DI)

skip:
	ADDQ $64, DI
	ADDL $16, CX
	SHRQ $16, BX
	JNZ  sixteen
	MOVQ R8, ret+24(FP)
	VZEROUPPER
	RET

#define AGREE(at, k) \
	VMOVDQU32 at(SI), Z17;      \
	VPXORD    at(DI), Z17, Z17; \
	VPTESTNMD Z16, Z17, k

// func equalColumns512(a, b *lookup.Column, mask uint32) uint64
TEXT ·equalColumns512(SB), NOSPLIT, $0-32
	MOVQ         a+0(FP), SI
	MOVQ         b+8(FP), DI
	MOVL         mask+16(FP), AX
	VPBROADCASTD AX, Z16
	AGREE(0, K1)
	AGREE(64, K2)
	AGREE(128, K3)
	AGREE(192, K4)
	KUNPCKWD     K1, K2, K1
	KUNPCKWD     K3, K4, K3
	KUNPCKDQ     K1, K3, K1
	KMOVQ        K1, AX
	MOVQ         AX, ret+24(FP)
	RET
