// Kernels for AVX-512. A column is four vectors.

#include "go_asm.h"
#include "textflag.h"

#define EACH(step) \
	step(0, Z16, K1);   \
	step(64, Z17, K2);  \
	step(128, Z18, K3); \
	step(192, Z19, K4)

#define CLEAR(at, z, k) VPXORD z, z, z
#define LOAD(at, z, k) VMOVDQU32 at(R8), z
#define STORE(at, z, k) VMOVDQU32 z, at(R8)

#define TEST(at, z, k) \
	VPANDD   at(DX), Z20, Z23; \
	VPCMPEQD Z21, Z23, k;      \
	VPORD    Z22, z, k, z

// func runTests512(into *lookup.Column, keys *keyColumns, tests *test, n int)
TEXT ·runTests512(SB), NOSPLIT, $0-32
	MOVQ         into+0(FP), R8
	MOVQ         keys+8(FP), SI
	MOVQ         tests+16(FP), BX
	MOVQ         n+24(FP), CX
	LEAQ         (CX)(CX*2), CX
	MOVL         $1, AX
	VPBROADCASTD AX, Z22        // the bit of the test, from the last one back
	EACH(CLEAR)

next:
	MOVL         (test_offset-test__size)(BX)(CX*4), DX
	ADDQ         SI, DX
	VPBROADCASTD (test_mask-test__size)(BX)(CX*4), Z20
	VPBROADCASTD (test_value-test__size)(BX)(CX*4), Z21
	EACH(TEST)
	VPADDD       Z22, Z22, Z22
	SUBQ         $(test__size/4), CX
	JNZ          next
	EACH(STORE)
	RET

#define DIGEST(at, z, k) \
	VPANDD    at(DX), Z20, Z22; \
	VMOVDQU32 Z22, at(DI);      \
	VPXORD    Z22, z, z;        \
	VPMULLD   Z21, z, z;        \
	VPSRLD    $15, z, Z22;      \
	VPXORD    Z22, z, z

// func digestParts512(into *lookup.Column, keys *keyColumns, hashes *lookup.Column, parts *test, n int)
TEXT ·digestParts512(SB), NOSPLIT, $0-40
	MOVQ         into+0(FP), DI
	MOVQ         keys+8(FP), SI
	MOVQ         hashes+16(FP), R8
	MOVQ         parts+24(FP), BX
	MOVQ         n+32(FP), CX
	MOVL         $const_hashStep, AX
	VPBROADCASTD AX, Z21
	EACH(LOAD)

next:
	MOVL         test_offset(BX), DX
	ADDQ         SI, DX
	VPBROADCASTD test_mask(BX), Z20
	EACH(DIGEST)
	ADDQ         $256, DI
	ADDQ         $test__size, BX
	DECQ         CX
	JNZ          next
	EACH(STORE)
	RET

#define JOIN(into) \
	KUNPCKWD K1, K2, K1; \
	KUNPCKWD K3, K4, K3; \
	KUNPCKDQ K1, K3, K1; \
	KMOVQ    K1, into

// LOCATE leaves in k the lanes whose slot has their hash and a line.
#define LOCATE(at, z, k) \
	VPMULLD    at(R8), Z20, z;       \
	VPSRLD     $16, z, Z22;          \
	KMOVW      K5, k;                \
	VPXORD     Z23, Z23, Z23;        \
	VPGATHERDD (SI)(Z22*4), k, Z23;  \
	VPSLLD     $16, z, z;            \
	VPXORD     Z23, z, z;            \
	VPTESTMD   Z21, z, K5, k;        \
	VPCMPUD    $2, Z21, z, k, k;     \
	VPSLLD     $4, z, z;             \
	VMOVDQU32  z, k, at(DI);         \
	KSHIFTRQ   $16, K5, K5

// func locate512(index *[indexSlots]uint32, hashes, at *lookup.Column, set uint64) uint64
TEXT ·locate512(SB), NOSPLIT, $0-40
	MOVQ         index+0(FP), SI
	MOVQ         hashes+8(FP), R8
	MOVQ         at+16(FP), DI
	KMOVQ        set+24(FP), K5
	MOVL         $const_hashFinish, AX
	VPBROADCASTD AX, Z20
	MOVL         $0xffff, AX
	VPBROADCASTD AX, Z21
	EACH(LOCATE)
	JOIN(AX)
	MOVQ         AX, ret+32(FP)
	RET

// ROWS loads four words of four rows, four lanes apart.
#define ROWS(lane, x, z) \
	MOVL         (4*lane)(BX), AX;     \
	MOVL         (4*lane+16)(BX), DX;  \
	MOVL         (4*lane+32)(BX), R8;  \
	MOVL         (4*lane+48)(BX), R9;  \
	VMOVDQU32    (SI)(AX*4), x;        \
	VINSERTI32X4 $1, (SI)(DX*4), z, z; \
	VINSERTI32X4 $2, (SI)(R8*4), z, z; \
	VINSERTI32X4 $3, (SI)(R9*4), z, z

// LINES loads 16 words of four rows, four lanes apart, and leaves four words of each in each vector.
#define LINES(lane, a, b, c, d) \
	MOVL       (4*lane)(BX), AX;            \
	MOVL       (4*lane+16)(BX), DX;         \
	MOVL       (4*lane+32)(BX), R8;         \
	MOVL       (4*lane+48)(BX), R9;         \
	VMOVDQU32  (SI)(AX*4), a;               \
	VMOVDQU32  (SI)(DX*4), b;               \
	VMOVDQU32  (SI)(R8*4), c;               \
	VMOVDQU32  (SI)(R9*4), d;               \
	VSHUFI32X4 $0x44, b, a, Z28;            \
	VSHUFI32X4 $0xee, b, a, Z29;            \
	VSHUFI32X4 $0x44, d, c, Z30;            \
	VSHUFI32X4 $0xee, d, c, Z31;            \
	VSHUFI32X4 $0x88, Z30, Z28, a;          \
	VSHUFI32X4 $0xdd, Z30, Z28, b;          \
	VSHUFI32X4 $0x88, Z31, Z29, c;          \
	VSHUFI32X4 $0xdd, Z31, Z29, d

// FOUR turns four words of 16 rows into a vector of each of the next four columns.
#define FOUR(a, b, c, d) \
	VPUNPCKLDQ  b, a, Z28;   \
	VPUNPCKHDQ  b, a, Z29;   \
	VPUNPCKLDQ  d, c, Z30;   \
	VPUNPCKHDQ  d, c, Z31;   \
	VPUNPCKLQDQ Z30, Z28, a; \
	VPUNPCKHQDQ Z30, Z28, b; \
	VPUNPCKLQDQ Z31, Z29, c; \
	VPUNPCKHQDQ Z31, Z29, d; \
	VMOVDQU32   a, (DI);     \
	VMOVDQU32   b, 256(DI);  \
	VMOVDQU32   c, 512(DI);  \
	VMOVDQU32   d, 768(DI);  \
	ADDQ        $16, SI;     \
	ADDQ        $1024, DI;   \
	SUBQ        $const_blockWords, CX

// func readRows512(into *lookup.Column, words int, store *uint32, at *lookup.Column, set uint64)
TEXT ·readRows512(SB), NOSPLIT, $0-40
	MOVQ set+32(FP), R10
	MOVQ at+24(FP), BX
	MOVQ into+0(FP), R11

sixteen:
	TESTW R10, R10
	JZ    skip
	MOVQ  R11, DI
	MOVQ  words+8(FP), CX
	MOVQ  store+16(FP), SI

line:
	CMPQ CX, $const_blockWords
	JLE  block
	LINES(0, Z0, Z4, Z8, Z12)
	LINES(1, Z1, Z5, Z9, Z13)
	LINES(2, Z2, Z6, Z10, Z14)
	LINES(3, Z3, Z7, Z11, Z15)
	FOUR(Z0, Z1, Z2, Z3)
	FOUR(Z4, Z5, Z6, Z7)
	JLE  skip
	FOUR(Z8, Z9, Z10, Z11)
	JLE  skip
	FOUR(Z12, Z13, Z14, Z15)
	JGT  line
	JMP  skip

block:
	ROWS(0, X0, Z0)
	ROWS(1, X1, Z1)
	ROWS(2, X2, Z2)
	ROWS(3, X3, Z3)
	FOUR(Z0, Z1, Z2, Z3)

skip:
	ADDQ $64, BX
	ADDQ $64, R11
	SHRQ $16, R10
	JNZ  sixteen
	VZEROUPPER
	RET

#define DIFFER(at, z, k) \
	VMOVDQU32  at(SI), Z20; \
	VPTERNLOGD $0xf6, at(DI), Z20, z

#define ZEROS(at, z, k) VPTESTNMD z, z, k

// func same512(columns, others *lookup.Column, n int) uint64
TEXT ·same512(SB), NOSPLIT, $0-32
	MOVQ columns+0(FP), SI
	MOVQ others+8(FP), DI
	MOVQ n+16(FP), CX
	EACH(CLEAR)

column:
	EACH(DIFFER)
	ADDQ $256, SI
	ADDQ $256, DI
	DECQ CX
	JNZ  column
	EACH(ZEROS)
	JOIN(AX)
	MOVQ AX, ret+24(FP)
	RET
