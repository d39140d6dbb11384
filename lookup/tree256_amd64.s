// Kernels for trees in AVX2, for many lanes. They are those of AVX-512 with their state in memory.

#include "go_asm.h"
#include "textflag.h"

// The shifts that bring each of eight lanes' bits to the sign.
DATA toSign<>+0(SB)/8, $0x18191a1b1c1d1e1f
GLOBL toSign<>(SB), RODATA|NOPTR, $8

#define SPREAD(value, y) \
	MOVL         value, AX; \
	VMOVD        AX, X15;   \
	VPBROADCASTD X15, y

#define EACH(step) \
	step(0, Y0);   \
	step(32, Y1);  \
	step(64, Y2);  \
	step(96, Y3);  \
	step(128, Y4); \
	step(160, Y5); \
	step(192, Y6); \
	step(224, Y7)

#define FETCH_TWO(index, scale, x, y) \
	MOVL        (index)(R15)(CX*1), AX;    \
	MOVL        (index+16)(R15)(CX*1), DX; \
	VMOVDQU     (R9)(AX*scale), x;         \
	VINSERTI128 $1, (R9)(DX*scale), y, y

// FETCH loads four words for each of the eight indexes at CX on the stack. It
// leaves the first two of every lane in Y4 and Y5, and the sources in Y0 to Y3.
#define FETCH(scale) \
	FETCH_TWO(0, scale, X0, Y0);  \
	FETCH_TWO(4, scale, X1, Y1);  \
	FETCH_TWO(8, scale, X2, Y2);  \
	FETCH_TWO(12, scale, X3, Y3); \
	VPUNPCKLDQ  Y1, Y0, Y5;       \
	VPUNPCKLDQ  Y3, Y2, Y6;       \
	VPUNPCKLQDQ Y6, Y5, Y4;       \
	VPUNPCKHQDQ Y6, Y5, Y5

// NOTE shifts the signs of eight lanes into a set, from the top.
#define NOTE(y, set) \
	VMOVMSKPS y, AX;  \
	ORQ       AX, set; \
	RORQ      $8, set

#define ALIGN_STACK \
	LEAQ 31(SP), R15; \
	ANDQ $-32, R15

#define ROOT(at, word) \
	VMOVDQU Y8, (Hits_hash+at)(DI);  \
	VMOVDQU Y9, (Hits_chain+at)(DI); \
	VMOVDQU at(R11), word

// CHOOSE loads the column at R11 for the lanes whose nodes want the number in Y8.
#define CHOOSE(at, word) \
	VPCMPEQW  (Hits_hash+at)(DI), Y8, Y9; \
	VBLENDVPS Y9, at(R11), word, word

// AIM finds the link that each lane takes. Those at a leaf get the arena's zeros.
#define AIM(at, word) \
	VMOVDQU  (Hits_hash+at)(DI), Y8;  \
	VPAND    Y12, Y8, Y9;             \
	VPSRLVD  Y9, word, word;          \
	VPSRLD   $8, Y8, Y8;              \
	VPAND    Y12, Y8, Y8;             \
	VPSLLVD  Y8, Y13, Y9;             \
	VPANDN   word, Y9, word;          \
	VMOVDQU  (Hits_chain+at)(DI), Y9; \
	VPADDD   Y9, Y9, Y9;              \
	VPADDD   Y9, word, word;          \
	VPSIGND  Y8, word, word;          \
	VMOVDQA  word, at(R15)

// func descend256(p *probe, keys *Keys, hits *Hits, lanes uint64) (atNodes uint64)
TEXT ·descend256(SB), NOSPLIT, $288-40
	MOVQ         p+0(FP), R12
	MOVQ         keys+8(FP), SI
	MOVQ         hits+16(FP), DI
	MOVQ         probe_base(R12), R9
	MOVQ         probe_shape(R12), R10
	MOVQ         (shape_offsets+8)(R10), R14
	MOVQ         shape_offsets(R10), R10
	MOVWLZX      (probe_root+link_detail)(R12), R11
	MOVL         (R10)(R11*4), R11
	ADDQ         SI, R11
	ALIGN_STACK
	SPREAD($0x10000, Y10)
	SPREAD($0xff00, Y11)
	SPREAD($0xff, Y12)
	VPCMPEQD     Y13, Y13, Y13
	VPXOR        Y14, Y14, Y14
	VPBROADCASTD probe_root(R12), Y8
	VPBROADCASTD (probe_root+link_ref)(R12), Y9
	EACH(ROOT)

level:
	EACH(AIM)
	XORL CX, CX
	XORL R8, R8

follow:
	FETCH(8)
	VPCMPEQD (R15)(CX*1), Y14, Y0
	VPAND    Hits_hash(DI)(CX*1), Y0, Y1
	VPAND    Hits_chain(DI)(CX*1), Y0, Y0
	VPOR     Y4, Y1, Y1
	VPOR     Y5, Y0, Y0
	VMOVDQU  Y1, Hits_hash(DI)(CX*1)
	VMOVDQU  Y0, Hits_chain(DI)(CX*1)
	VPAND    Y11, Y4, Y4
	VPCMPGTD Y14, Y4, Y4
	NOTE(Y4, R8)
	ADDL     $32, CX
	CMPL     CX, $const_columnBytes
	JNE      follow

	ANDQ    lanes+24(FP), R8
	POPCNTQ R8, AX
	CMPL    AX, $const_fewToWalk
	JLS     done
	XORL    CX, CX
	VPXOR   Y8, Y8, Y8

column:
	MOVL   (R10)(CX*4), R11
	ADDQ   SI, R11
	EACH(CHOOSE)
	VPADDD Y10, Y8, Y8
	INCL   CX
	CMPL   CX, R14
	JNE    column
	JMP    level

done:
	MOVQ R8, atNodes+32(FP)
	VZEROUPPER
	RET

// The stack, from R15: where each lane's next tests are, what they gave, and the turned keys.
#define PASSED 256
#define KEYS 512

#define COLUMN(i, column) \
	MOVL (4*i)(R10), column; \
	ADDQ SI, column

#define OPEN(at, y) \
	VMOVDQU (Hits_chain+at)(DI), y; \
	VMOVDQA y, at(R15);             \
	VMOVDQA Y13, (PASSED+at)(R15)

#define ADVANCE(at, y) \
	VPAND   (Hits_hash+at)(DI), Y12, y; \
	VPADDD  y, y, y;                    \
	VPADDD  at(R15), y, y;              \
	VMOVDQA y, at(R15)

#define PUT(i, x, y) \
	VMOVDQA      x, (KEYS+16*i)(R15)(CX*4); \
	VEXTRACTI128 $1, y, (KEYS+16*i+64)(R15)(CX*4)

// TRY_FOUR leaves in y a dword for each half of four tests, which is zero if the key passes.
#define TRY_FOUR(i, y) \
	VPAND     (test__size*i)(BX), Y0, y;      \
	VPAND     (test__size*(i+1))(BX), Y0, Y3; \
	VPAND     (test__size*(i+2))(BX), Y0, Y4; \
	VPAND     (test__size*(i+3))(BX), Y0, Y5; \
	VPACKSSDW Y3, y, y;                       \
	VPACKSSDW Y5, Y4, Y4;                     \
	VPACKSSWB Y4, y, y

// func matchMany256(p *probe, keys *Keys, hits *Hits, lanes uint64) (settled, undecided uint64)
TEXT ·matchMany256(SB), 0, $1568-48
	MOVQ     p+0(FP), AX
	MOVQ     keys+8(FP), SI
	MOVQ     hits+16(FP), DI
	MOVQ     probe_base(AX), R9
	MOVQ     probe_shape(AX), AX
	MOVQ     shape_grouped(AX), R10
	MOVQ     (shape_grouped+8)(AX), R11
	LEAQ     (R10)(R11*4), R11
	ALIGN_STACK
	VPCMPEQD X11, X11, X11 // inverts the words that meet a test's ones
	SPREAD($0xff, Y12)
	VPCMPEQD Y13, Y13, Y13
	VPXOR    Y14, Y14, Y14
	EACH(OPEN)

group:
	COLUMN(0, AX)
	COLUMN(1, BX)
	COLUMN(2, DX)
	COLUMN(3, R12)
	XORL CX, CX

turn:
	VMOVDQU     (AX)(CX*1), Y0
	VMOVDQU     (DX)(CX*1), Y2
	VPUNPCKHDQ  (BX)(CX*1), Y0, Y1
	VPUNPCKLDQ  (BX)(CX*1), Y0, Y0
	VPUNPCKHDQ  (R12)(CX*1), Y2, Y3
	VPUNPCKLDQ  (R12)(CX*1), Y2, Y2
	VPUNPCKLQDQ Y2, Y0, Y4
	VPUNPCKHQDQ Y2, Y0, Y5
	VPUNPCKLQDQ Y3, Y1, Y6
	VPUNPCKHQDQ Y3, Y1, Y7
	PUT(0, X4, Y4)
	PUT(1, X5, Y5)
	PUT(2, X6, Y6)
	PUT(3, X7, Y7)
	ADDL        $32, CX
	CMPL        CX, $const_columnBytes
	JNE         turn
	MOVQ        lanes+24(FP), R8

lane:
	TZCNTQ         R8, CX
	MOVL           (R15)(CX*4), BX
	SHLQ           $4, BX
	ADDQ           R9, BX
	LEAL           (CX)(CX*1), DX
	VBROADCASTI128 KEYS(R15)(DX*8), Y0
	VPXOR          Y11, Y0, Y0
	TRY_FOUR(0, Y1)
	TRY_FOUR(4, Y2)
	VPACKSSDW      Y2, Y1, Y1
	VPCMPEQW       Y14, Y1, Y1
	VPMOVMSKB      Y1, AX
	ANDL           AX, PASSED(R15)(CX*4)
	BLSRQ          R8, R8
	JNZ            lane

	EACH(ADVANCE)
	ADDQ $(4*const_groupColumns), R10
	CMPQ R10, R11
	JNE  group

	SPREAD($127, Y11)
	SPREAD($const_leafAim, Y10)
	SPREAD($const_settles, Y9)
	VPMOVZXBD toSign<>(SB), Y8
	MOVQ lanes+24(FP), R12
	XORL R13, R13
	XORL R14, R14
	XORL CX, CX

	// A rule has two bits in each half. The lowest that both have is found as a float's exponent.
first:
	VMOVDQA      PASSED(R15)(CX*1), Y0
	VPSRLD       $16, Y0, Y1
	VPAND        Y1, Y0, Y0
	VPSUBD       Y0, Y14, Y1
	VPAND        Y1, Y0, Y1
	VCVTDQ2PS    Y1, Y1
	VPSRLD       $23, Y1, Y1
	VPSUBD       Y11, Y1, Y1
	VPSRLD       $1, Y1, Y1
	VPAND        Hits_hash(DI)(CX*1), Y12, Y2
	VPCMPGTD     Y1, Y2, Y3 // the rule is one of the leaf's
	VPCMPGTD     Y10, Y2, Y2
	VPANDN       Y2, Y3, Y2
	NOTE(Y2, R14)
	VMOVD        R12, X4
	SHRQ         $8, R12
	VPBROADCASTD X4, Y4
	VPSLLVD      Y8, Y4, Y4
	VPSRAD       $31, Y4, Y4
	VPAND        Y4, Y3, Y3
	VPADDD       (R15)(CX*1), Y1, Y0
	VPSLLD       $2, Y0, Y0
	VPSUBD       Y1, Y0, Y0
	VPAND        Y3, Y0, Y0
	VMOVDQA      Y0, (R15)(CX*1)
	ADDL         $32, CX
	CMPL         CX, $const_columnBytes
	JNE          first
	XORL         CX, CX

take:
	FETCH(4)
	VPUNPCKHDQ  Y1, Y0, Y0
	VPUNPCKHDQ  Y3, Y2, Y2
	VPUNPCKLQDQ Y2, Y0, Y6
	NOTE(Y4, R13)
	VPANDN      Y4, Y9, Y4
	VMOVDQU     Hits_rank(DI)(CX*1), Y0
	VPMAXUD     Y0, Y4, Y4
	VPCMPEQD    Y0, Y4, Y0
	VBLENDVPS   Y0, Hits_ID(DI)(CX*1), Y5, Y5
	VBLENDVPS   Y0, Hits_Data(DI)(CX*1), Y6, Y6
	VMOVDQU     Y4, Hits_rank(DI)(CX*1)
	VMOVDQU     Y5, Hits_ID(DI)(CX*1)
	VMOVDQU     Y6, Hits_Data(DI)(CX*1)
	ADDL        $32, CX
	CMPL        CX, $const_columnBytes
	JNE         take

	ANDQ lanes+24(FP), R14
	MOVQ R13, settled+32(FP)
	MOVQ R14, undecided+40(FP)
	VZEROUPPER
	RET
