// Kernels for trees in AVX-512. They cost much the same for any number of lanes.

#include "go_asm.h"
#include "textflag.h"
#include "kernels_amd64.h"
#include "tree_amd64.h"

DATA widths<>+0(SB)/8, $0x0706050403020100
DATA widths<>+8(SB)/8, $0x0f0e0d0c0b0a0908
GLOBL widths<>(SB), RODATA|NOPTR, $16

DATA across<>+0(SB)/8, $0x0d0905010c080400
DATA across<>+8(SB)/8, $0x0f0b07030e0a0602
GLOBL across<>(SB), RODATA|NOPTR, $16

// Each quarter of the batch has four vectors and a mask.
#define EACH(step) \
	step(0, Z0, Z4, Z8, Z12, K1);    \
	step(64, Z1, Z5, Z9, Z13, K2);   \
	step(128, Z2, Z6, Z10, Z14, K3); \
	step(192, Z3, Z7, Z11, Z15, K4)

#define SPREAD(value, z) \
	MOVL         value, AX; \
	VPBROADCASTD AX, z

#define FETCH_ONE(index, scale, quarter, z) \
	MOVL         (index)(R15), AX; \
	VINSERTI32X4 $quarter, (R9)(AX*scale), z, z

#define FETCH_FOUR(index, scale, x, z) \
	MOVL      (index)(R15), AX;          \
	VMOVDQU32 (R9)(AX*scale), x;         \
	FETCH_ONE((index+16), scale, 1, z);  \
	FETCH_ONE((index+32), scale, 2, z);  \
	FETCH_ONE((index+48), scale, 3, z)

// FETCH loads four words for each of sixteen indexes on the stack. It leaves the first two
// of every lane in Z24 and Z25, and the sources in Z20 to Z23. That costs no more than
// gathers, and far less where microcode has slowed those.
#define FETCH(index, scale) \
	FETCH_FOUR(index, scale, X20, Z20);      \
	FETCH_FOUR((index+4), scale, X21, Z21);  \
	FETCH_FOUR((index+8), scale, X22, Z22);  \
	FETCH_FOUR((index+12), scale, X23, Z23); \
	VPUNPCKLDQ  Z21, Z20, Z25;               \
	VPUNPCKLDQ  Z23, Z22, Z26;               \
	VPUNPCKLQDQ Z26, Z25, Z24;               \
	VPUNPCKHQDQ Z26, Z25, Z25

#define ALIGN_STACK \
	LEAQ 63(SP), R15; \
	ANDQ $-64, R15

#define ROOT(at, head, ref, word, column, k) \
	VPBROADCASTD probe_root(R12), head;           \
	VPBROADCASTD (probe_root+link_ref)(R12), ref; \
	VMOVDQU32    at(R11), word

#define WHICH(at, head, ref, word, column, k) VPSRLD $16, head, column

// CHOOSE loads the column at R11 for the lanes whose nodes want number Z20.
#define CHOOSE(at, head, ref, word, column, k) \
	VPCMPEQD  Z20, column, K5; \
	VMOVDQU32 at(R11), K5, word

// AIM finds the link that each lane of k takes. The others get the arena's zeros.
#define AIM(at, head, ref, word, column, k) \
	VPRORVD   head, word, word;   \
	VPSRLD    $8, head, Z21;      \
	VPERMD    Z28, Z21, Z21;      \
	VPANDD    Z21, word, word;    \
	VPADDD    ref, ref, Z21;      \
	VPADDD.Z  word, Z21, k, Z21;  \
	VMOVDQA32 Z21, at(R15)

// FOLLOW takes those links, and keeps in k the lanes that are at a node.
#define FOLLOW(at, head, ref, word, column, k) \
	FETCH(at, 8);           \
	VMOVDQA32 Z24, k, head; \
	VMOVDQA32 Z25, k, ref;  \
	VPTESTMD  Z24, Z29, k

#define SPILL(at, head, ref, word, column, k) \
	VMOVDQU32 head, (Hits_hash+at)(DI); \
	VMOVDQU32 ref, (Hits_chain+at)(DI)

// USEFUL finds the links to a leaf that has a priority of at least the hit's rank.
#define USEFUL(at, head, ref, word, column, k) \
	VPSRLD    $16, (Hits_hash+at)(DI), head; \
	VMOVDQU32 (Hits_chain+at)(DI), ref;      \
	VPTESTMD  ref, ref, k;                   \
	VPCMPUD   $5, (Hits_rank+at)(DI), head, k, k

// func walk512(p *probe, keys *Keys, hits *Hits, lanes uint64) uint64
TEXT ·walk512(SB), NOSPLIT, $320-40
	MOVQ      p+0(FP), R12
	MOVQ      keys+8(FP), SI
	MOVQ      hits+16(FP), DI
	SPLIT(lanes+24(FP))
	OPEN_TREE
	MOVQ      probe_shape(R12), R14
	MOVQ      (shape_offsets+8)(R14), R14
	ALIGN_STACK
	VPMOVZXBD widths<>(SB), Z28
	SPREAD($1, Z27)
	VPSLLVD   Z28, Z27, Z28
	VPSUBD    Z27, Z28, Z28 // the mask of each width
	SPREAD($0xff00, Z29)
	EACH(ROOT)

follow:
	EACH(AIM)
	EACH(FOLLOW)
	JOIN(R8)
	POPCNTQ R8, AX
	CMPQ    AX, $const_fewToWalk
	JLS     few
	EACH(WHICH)
	XORL    CX, CX

column:
	VPBROADCASTD CX, Z20
	MOVL         (R10)(CX*4), R11
	ADDQ         SI, R11
	EACH(CHOOSE)
	INCL         CX
	CMPL         CX, R14
	JNE          column
	JMP          follow

few:
	EACH(SPILL)
	TESTQ R8, R8
	JZ    leaves
	LEVELS(level, node)

leaves:
	EACH(USEFUL)
	JOIN(R8)
	ANDQ lanes+24(FP), R8
	MOVQ R8, ret+32(FP)
	VZEROUPPER
	RET

#define COLUMN(i, column) \
	MOVL (4*i)(R10), column; \
	ADDQ SI, column

// TURN stores the four words of each key side by side, from R15.
#define TURN(at, a, b, c, d, k) \
	VPERMD      at(AX), Z30, Z20;    \
	VPERMD      at(BX), Z30, Z21;    \
	VPERMD      at(CX), Z30, Z22;    \
	VPERMD      at(DX), Z30, Z23;    \
	VPUNPCKLDQ  Z21, Z20, Z24;       \
	VPUNPCKHDQ  Z21, Z20, Z25;       \
	VPUNPCKLDQ  Z23, Z22, Z26;       \
	VPUNPCKHDQ  Z23, Z22, Z27;       \
	VPUNPCKLQDQ Z26, Z24, Z20;       \
	VPUNPCKHQDQ Z26, Z24, Z21;       \
	VPUNPCKLQDQ Z27, Z25, Z22;       \
	VPUNPCKHQDQ Z27, Z25, Z23;       \
	VMOVDQA32   Z20, (4*at)(R15);     \
	VMOVDQA32   Z21, (4*at+64)(R15);  \
	VMOVDQA32   Z22, (4*at+128)(R15); \
	VMOVDQA32   Z23, (4*at+192)(R15)

// The stack, from R15: the turned keys, where each lane's tests are, and what they gave.
#define TESTS 1024
#define FAILED 1280

// OPEN starts next at the leaf. It counts in units of Ref until FIRST makes it an index of words.
#define OPEN(at, size, next, failed, spare, k) \
	VPANDD    (Hits_hash+at)(DI), Z20, size; \
	VMOVDQU32 (Hits_chain+at)(DI), next;     \
	VPXORD    failed, failed, failed

#define ADVANCE(at, size, next, failed, spare, k) \
	VMOVDQA32 next, (TESTS+at)(R15); \
	VPADDD    size, next, next;      \
	VPADDD    size, next, next

#define COLLECT(at, size, next, failed, spare, k) VPORD (FAILED+at)(R15), failed, failed

// FIRST turns a nibble for each rule into the position of the first that is zero, and finds its entry.
#define FIRST(at, size, next, failed, first, k) \
	VPSRLD     $1, failed, first;            \
	VPORD      failed, first, failed;        \
	VPSRLD     $2, failed, first;            \
	VPTERNLOGD $0x02, Z20, failed, first;    \
	VPSUBD     first, Z21, failed;           \
	VPANDD     failed, first, first;         \
	VPLZCNTD   first, first;                 \
	VPSUBD     first, Z22, first;            \
	VPSRLD     $2, first, first;             \
	VPCMPUD    $1, size, first, k, k;        \
	VPADDD     first, next, next;            \
	VPSLLD     $2, next, next;               \
	VPSUBD     first, next, next

#define LONG(at, size, next, failed, first, k) VPCMPUD $6, Z23, size, k

#define LIST(at, size, next, rank, old, k) \
	VMOVDQA32.Z next, k, next; \
	VMOVDQA32   next, (TESTS+at)(R15)

// TAKE records better hits, and leaves in k the lanes whose rules are marked.
#define TAKE(at, size, next, rank, old, k) \
	FETCH((TESTS+at), 4);                   \
	VPUNPCKHDQ Z21, Z20, Z20;               \
	VPUNPCKHDQ Z23, Z22, Z22;               \
	VPUNPCKLQDQ Z22, Z20, Z26;              \
	VPTESTMD   Z30, Z24, k;                 \
	VPANDND    Z24, Z30, rank;              \
	VMOVDQU32  (Hits_rank+at)(DI), old;     \
	VPCMPUD    $2, old, rank, K5;           \
	VPMAXUD    old, rank, rank;             \
	VMOVDQU32  (Hits_ID+at)(DI), K5, Z25;   \
	VMOVDQU32  (Hits_Data+at)(DI), K5, Z26; \
	VMOVDQU32  rank, (Hits_rank+at)(DI);    \
	VMOVDQU32  Z25, (Hits_ID+at)(DI);       \
	VMOVDQU32  Z26, (Hits_Data+at)(DI)

// func match512(p *probe, keys *Keys, hits *Hits, lanes uint64) (settled, undecided uint64)
TEXT ·match512(SB), 0, $1600-48
	MOVQ          p+0(FP), AX
	MOVQ          keys+8(FP), SI
	MOVQ          hits+16(FP), DI
	MOVQ          probe_base(AX), R9
	MOVQ          probe_shape(AX), AX
	MOVQ          shape_grouped(AX), R10
	MOVQ          (shape_grouped+8)(AX), R11
	LEAQ          (R10)(R11*4), R11
	ALIGN_STACK
	VPMOVZXBD     across<>(SB), Z30
	VPCMPEQD      X0, X0, X0
	VINSERTI64X4  $1, Y0, Z0, Z31            // inverts the words that meet a test's ones
	SPREAD($0xff, Z20)
	EACH(OPEN)

group:
	COLUMN(0, AX)
	COLUMN(1, BX)
	COLUMN(2, CX)
	COLUMN(3, DX)
	EACH(TURN)
	EACH(ADVANCE)
	MOVQ lanes+24(FP), R8

lane:
	TZCNTQ          R8, CX
	MOVL            TESTS(R15)(CX*4), BX
	SHLQ            $4, BX
	LEAL            (CX)(CX*1), DX
	VBROADCASTI32X4 (R15)(DX*8), Z20
	VPXORD          Z31, Z20, Z20
	VPTESTMQ        (R9)(BX*1), Z20, K1
	VPTESTMQ        64(R9)(BX*1), Z20, K2
	VPTESTMQ        128(R9)(BX*1), Z20, K3
	VPTESTMQ        192(R9)(BX*1), Z20, K4
	KUNPCKBW        K1, K2, K1
	KUNPCKBW        K3, K4, K3
	KUNPCKWD        K1, K3, K1
	KMOVD           K1, FAILED(R15)(CX*4)
	BLSRQ           R8, R8
	JNZ             lane

	EACH(COLLECT)
	ADDQ $(4*const_groupColumns), R10
	CMPQ R10, R11
	JNE  group

	SPREAD($0x11111111, Z20)
	VPXORD Z21, Z21, Z21
	SPREAD($31, Z22)
	SPREAD($const_leafAim, Z23)
	EACH(LONG)
	JOIN(R8)
	ANDQ   lanes+24(FP), R8
	SPLIT(lanes+24(FP))
	EACH(FIRST)
	JOIN(AX)
	ANDNQ  R8, AX, R8
	MOVQ   R8, undecided+40(FP)
	SPREAD($const_settles, Z30)
	EACH(LIST)
	EACH(TAKE)
	JOIN(AX)
	MOVQ   AX, settled+32(FP)
	VZEROUPPER
	RET
