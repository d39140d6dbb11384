// Kernels for trees in AVX2. They take one lane at a time, where the lanes are few.

#include "go_asm.h"
#include "textflag.h"
#include "kernels_amd64.h"
#include "tree_amd64.h"

// FUTILE shifts into R8 the links that have no leaf, or one whose priorities are all below the hit's rank.
#define FUTILE(at) \
	VMOVDQU   (Hits_hash+at)(DI), Y0;      \
	VPSRLD    $16, Y0, Y0;                 \
	VPSUBD    (Hits_rank+at)(DI), Y0, Y0;  \
	VPCMPEQD  (Hits_chain+at)(DI), Y9, Y1; \
	VPOR      Y1, Y0, Y0;                  \
	VMOVMSKPS Y0, AX;                      \
	SHLQ      $8, R8;                      \
	ORQ       AX, R8

// func walk256(p *probe, keys *Keys, hits *Hits, lanes, atNodes uint64, fromRoot bool) uint64
TEXT ·walk256(SB), NOSPLIT, $0-56
	MOVQ p+0(FP), R12
	MOVQ keys+8(FP), SI
	MOVQ hits+16(FP), DI
	MOVQ lanes+24(FP), R8
	OPEN_TREE
	MOVQ atNodes+32(FP), R15
	CMPB fromRoot+40(FP), $0
	JE   deeper
	MOVL (probe_root+link_ref)(R12), DX
	MOVL probe_root(R12), R12
	XORL R15, R15

root:
	TZCNTQ R8, CX
	BEXTRL R12, (R11)(CX*4), BX
	STEP(root)

deeper:
	MOVQ   R15, R8
	TESTQ  R8, R8
	JZ     leaves
	LEVELS(level, node)

leaves:
	VPXOR Y9, Y9, Y9
	FUTILE(224)
	FUTILE(192)
	FUTILE(160)
	FUTILE(128)
	FUTILE(96)
	FUTILE(64)
	FUTILE(32)
	FUTILE(0)
	VZEROUPPER
	ANDNQ lanes+24(FP), R8, R8
	MOVQ  R8, ret+48(FP)
	RET

#define SPREAD_WORD(i, y) \
	MOVL         (4*i)(R13), R15; \
	VPBROADCASTD (R14)(R15*1), y

// TRY shifts into R15 whether the key has all that a test wants.
#define TRY(i) \
	VPTEST (test__size*i)(BX), Y0; \
	ADCL   R15, R15

#define TRY_EIGHT(i) TRY((i+7)); TRY((i+6)); TRY((i+5)); TRY((i+4)); TRY((i+3)); TRY((i+2)); TRY((i+1)); TRY(i)

// func match256(p *probe, keys *Keys, hits *Hits, lanes uint64) (settled uint64)
TEXT ·match256(SB), NOSPLIT, $0-40
	MOVQ       p+0(FP), AX
	MOVQ       keys+8(FP), SI
	MOVQ       hits+16(FP), DI
	MOVQ       lanes+24(FP), R8
	MOVQ       probe_base(AX), R9
	MOVQ       probe_shape(AX), AX
	MOVQ       shape_grouped(AX), R10
	MOVQ       (shape_grouped+8)(AX), R11
	LEAQ       (R10)(R11*4), R11
	XORL       R12, R12
	VPCMPEQD   X8, X8, X8
	VPERM2I128 $1, Y8, Y8, Y8 // inverts the half that meets a test's zeros

lane:
	TZCNTQ  R8, CX
	MOVL    Hits_chain(DI)(CX*4), BX
	MOVBLZX Hits_hash(DI)(CX*4), DX
	SHLQ    $4, BX
	ADDQ    R9, BX
	MOVL    $-1, AX
	BZHIL   DX, AX, AX
	SHLL    $5, DX
	LEAQ    (SI)(CX*4), R14
	MOVQ    R10, R13

group:
	SPREAD_WORD(0, Y0)
	SPREAD_WORD(1, Y1)
	SPREAD_WORD(2, Y2)
	SPREAD_WORD(3, Y3)
	VPBLENDD $0x22, Y1, Y0, Y0
	VPBLENDD $0x88, Y3, Y2, Y2
	VPBLENDD $0xcc, Y2, Y0, Y0
	VPXOR    Y8, Y0, Y0
	CMPL     DX, $(const_leafAim*test__size)
	JHI      long

short:
	TRY_EIGHT(0)
	ANDL R15, AX
	ADDQ DX, BX
	ADDQ $(4*const_groupColumns), R13
	CMPQ R13, R11
	JNE  group

	TZCNTL AX, R15
	ANDL   $(const_leafLimit-1), R15
	LEAL   (R15)(R15*2), R15
	LEAQ   (BX)(R15*4), BX
	TESTL  AX, AX
	CMOVLNE (BX), AX
	MOVL   AX, DX
	SHRL   $31, DX
	SHLXQ  CX, DX, DX
	ORQ    DX, R12
	ANDL   $(const_settles-1), AX
	MOVL   $4, DX
	OFFER_RANK(AX, BX, DX, R15)
	BLSRQ  R8, R8
	JNZ    lane
	MOVQ   R12, settled+32(FP)
	VZEROUPPER
	RET

long:
	TRY_EIGHT(8)
	JMP short
