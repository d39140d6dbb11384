// Kernels for AVX2 with BMI2. A column is eight vectors, Y0 to Y7. Those that
// work one key at a time serve AVX-512 machines too.

#include "go_asm.h"
#include "textflag.h"
#include "kernels_amd64.h"

#define EACH(step) \
	step(0, Y0);   \
	step(32, Y1);  \
	step(64, Y2);  \
	step(96, Y3);  \
	step(128, Y4); \
	step(160, Y5); \
	step(192, Y6); \
	step(224, Y7)

// COLLECT shifts the signs of y into AX from the top, so eight make a set of lanes.
#define COLLECT(y) \
	VMOVMSKPS y, DX; \
	MOVB      DX, AX; \
	RORQ      $8, AX

// LOAD_TERM points DX at the column of the term at BX, with its mask in Y8 and value in Y9.
#define LOAD_TERM \
	MOVL         term_offset(BX), DX; \
	ADDQ         SI, DX;              \
	VPBROADCASTD term_mask(BX), Y8;   \
	VPBROADCASTD term_value(BX), Y9;  \
	ADDQ         $term__size, BX

#define SPLAT(n, x, y) \
	MOVL         n, DX; \
	VMOVD        DX, x; \
	VPBROADCASTD x, y

#define ALL(at, y) VPCMPEQD y, y, y

#define MATCH(at, y) \
	VPAND    at(DX), Y8, Y12; \
	VPCMPEQD Y12, Y9, Y12;    \
	VPAND    Y12, y, y

#define MATCHED(at, y) COLLECT(y)

// Ranks are far below 1<<31, so a signed compare serves.
#define BELOW(at, y) \
	VPCMPGTD at(DI), Y8, y; \
	COLLECT(y)

// func below256(rank *Column, top uint32) uint64
TEXT ·below256(SB), NOSPLIT, $0-24
	MOVQ rank+0(FP), DI
	SPLAT(top+8(FP), X8, Y8)
	EACH(BELOW)
	MOVQ AX, ret+16(FP)
	VZEROUPPER
	RET

// Lanes that are not active may be recorded too: they are not among those
// returned, or already have a rank that no rule here can beat.
#define RECORD(at, y) \
	VMOVDQU   (Hits_rank+at)(DI), Y12; \
	VPCMPGTD  Y12, Y8, Y13;            \
	VPAND     Y13, y, y;               \
	VPBLENDVB y, Y8, Y12, Y12;         \
	VMOVDQU   Y12, (Hits_rank+at)(DI); \
	VMOVDQU   (Hits_ID+at)(DI), Y12;   \
	VPBLENDVB y, Y9, Y12, Y12;         \
	VMOVDQU   Y12, (Hits_ID+at)(DI);   \
	VMOVDQU   (Hits_Data+at)(DI), Y12; \
	VPBLENDVB y, Y10, Y12, Y12;        \
	VMOVDQU   Y12, (Hits_Data+at)(DI)

// func scan256(p *probe, keys *Keys, hits *Hits, lanes uint64)
TEXT ·scan256(SB), NOSPLIT, $0-32
	MOVQ p+0(FP), AX
	MOVQ keys+8(FP), SI
	MOVQ hits+16(FP), DI
	MOVQ lanes+24(FP), R8
	MOVQ probe_start(AX), BX
	MOVQ probe_end(AX), R9

rule:
	MOVQ  BX, R10
	MOVL  listHead_terms(BX), CX
	ADDQ  $listHead__size, BX
	EACH(ALL)
	TESTL CX, CX
	JZ    compared

term:
	LOAD_TERM
	EACH(MATCH)
	DECL CX
	JNZ  term

compared:
	EACH(MATCHED)
	ANDQ         R8, AX
	JZ           next
	VPBROADCASTD listHead_rank(R10), Y8
	VPBROADCASTD listHead_id(R10), Y9
	VPBROADCASTD listHead_data(R10), Y10
	EACH(RECORD)
	XORQ         AX, R8
	JZ           done

next:
	CMPQ BX, R9
	JNE  rule

done:
	VZEROUPPER
	RET

#define SEED(at, y) VPBROADCASTD shape_seed(R8), y

#define MIX(at, y) \
	VPAND   at(DX), Y8, Y12; \
	VPXOR   Y12, y, y;       \
	VPMULLD Y10, y, y;       \
	VPSRLD  $15, y, Y12;     \
	VPXOR   Y12, y, y

#define FINISH(at, y) \
	VPMULLD Y10, y, y;   \
	VPSRLD  $16, y, Y12; \
	VPXOR   Y12, y, y;   \
	VPMAXUD Y11, y, y;   \
	VMOVDQU y, at(DI)

// func sieve256(p *probe, keys *Keys, hashes *Column, lanes uint64) uint64
TEXT ·sieve256(SB), NOSPLIT, $0-40
	MOVQ p+0(FP), R9
	MOVQ keys+8(FP), SI
	MOVQ hashes+16(FP), DI
	MOVQ lanes+24(FP), R10
	MOVQ probe_shape(R9), R8
	TERMS(shape_guards, R8, BX, CX)
	CMPQ BX, CX
	JE   hash
	EACH(ALL)

guard:
	LOAD_TERM
	EACH(MATCH)
	CMPQ BX, CX
	JNE  guard
	EACH(MATCHED)
	ANDQ AX, R10
	JZ   done

hash:
	EACH(SEED)
	SPLAT($const_hashStep, X10, Y10)
	TERMS(shape_hashed, R8, BX, CX)
	CMPQ BX, CX
	JE   finish

column:
	LOAD_TERM
	EACH(MIX)
	CMPQ BX, CX
	JNE  column

finish:
	SPLAT($const_hashFinish, X10, Y10)
	SPLAT($1, X11, Y11)
	EACH(FINISH)
	MOVQ  probe_filter(R9), SI
	TESTQ SI, SI
	JZ    done
	MOVL  probe_filterMask(R9), R9
	MOVQ  R10, R8
	XORL  R10, R10

	// Gathers are slow on many machines that have only AVX2.
filter:
	TZCNTQ R8, CX
	MOVL   (DI)(CX*4), AX
	RORXL  $27, AX, BX
	RORXL  $22, AX, DX
	ANDL   R9, AX
	MOVL   (SI)(AX*4), AX
	SHRXL  BX, AX, BX
	SHRXL  DX, AX, DX
	ANDL   DX, BX
	ANDL   $1, BX
	SHLXQ  CX, BX, BX
	ORQ    BX, R10
	BLSRQ  R8, R8
	JNZ    filter

done:
	MOVQ R10, ret+32(FP)
	VZEROUPPER
	RET

#define LOAD_INDEX(p) \
	MOVQ probe_base(p), R9;   \
	MOVQ probe_start(p), R10; \
	MOVL probe_shift(p), R11

// BUCKET turns the hash in AX, times the choice in R12, into its bucket's distance from R9.
#define BUCKET \
	IMULL R12, AX;                    \
	SHRXL R11, AX, AX;                \
	MOVL  AX, BX;                     \
	SHRL  $const_pageShift, BX;       \
	MOVL  (R10)(BX*4), BX;            \
	ANDL  $(const_pageBuckets-1), AX; \
	LEAQ  (BX)(AX*4), AX;             \
	SHLQ  $4, AX

// func prefetchBuckets256(p *probe, hashes *Column, lanes uint64, choice uint32)
TEXT ·prefetchBuckets256(SB), NOSPLIT, $0-28
	MOVQ p+0(FP), AX
	MOVQ hashes+8(FP), DI
	MOVQ lanes+16(FP), R8
	MOVL choice+24(FP), R12
	LOAD_INDEX(AX)

lane:
	TZCNTQ     R8, CX
	MOVL       (DI)(CX*4), AX
	BUCKET
	PREFETCHT0 (R9)(AX*1)
	BLSRQ      R8, R8
	JNZ        lane
	RET

// func findChains256(p *probe, hits *Hits, lanes uint64, choice uint32) uint64
TEXT ·findChains256(SB), NOSPLIT, $0-40
	MOVQ p+0(FP), AX
	MOVQ hits+8(FP), DI
	MOVQ lanes+16(FP), R8
	MOVL choice+24(FP), R12
	LOAD_INDEX(AX)
	XORL R13, R13

	// An exact chain rarely needs a second cache line.
	MOVQ probe_shape(AX), AX
	MOVBLZX shape_exact(AX), SI
	XORL $1, SI
	SHLL $6, SI

lane:
	TZCNTQ       R8, CX
	MOVL         Hits_hash(DI)(CX*4), AX
	VPBROADCASTD Hits_hash(DI)(CX*4), Y0
	BUCKET
	ADDQ         R9, AX
	VPCMPEQD     bucket_hash(AX), Y0, Y0
	VMOVMSKPS    Y0, DX
	MOVQ         R13, R14
	BTSQ         CX, R14
	TZCNTL       DX, BX
	CMOVQCC      R14, R13
	ANDL         $7, BX
	MOVL         bucket_chain(AX)(BX*4), AX
	MOVL         AX, Hits_chain(DI)(CX*4)
	SHLQ         $4, AX
	ADDQ         R9, AX
	PREFETCHT0   (AX)
	PREFETCHT0   (AX)(SI*1)
	BLSRQ        R8, R8
	JNZ          lane
	MOVQ         R13, ret+32(FP)
	VZEROUPPER
	RET

// func verifyExact256(p *probe, keys *Keys, hits *Hits, lanes uint64)
TEXT ·verifyExact256(SB), NOSPLIT, $8-32
	MOVQ p+0(FP), AX
	MOVQ keys+8(FP), SI
	MOVQ hits+16(FP), DI
	MOVQ lanes+24(FP), R8
	MOVQ probe_base(AX), R9
	MOVQ probe_shape(AX), AX
	TERMS(shape_hashed, AX, R10, R11)

lane:
	TZCNTQ R8, CX
	MOVL   Hits_chain(DI)(CX*4), BX
	SHLQ   $4, BX
	LEAQ   4(R9)(BX*1), R12
	MOVL   -4(R12), DX
	SHLL   $2, DX
	LEAQ   (R12)(DX*1), AX
	MOVQ   AX, rowEnd-8(SP)
	LEAQ   (SI)(CX*4), R14

rule:
	MOVQ R12, BX
	MOVQ R10, R13
	CMPQ R13, R11
	JE   matched

column:
	MOVL term_offset(R13), AX
	MOVL (R14)(AX*1), AX
	ANDL term_mask(R13), AX
	CMPL AX, (BX)
	JNE  differs
	ADDQ DX, BX
	ADDQ $term__size, R13
	CMPQ R13, R11
	JNE  column

matched:
	MOVL $1, AX
	OFFER(AX, BX, DX, R13)

next:
	BLSRQ R8, R8
	JNZ   lane
	RET

differs:
	ADDQ $4, R12
	CMPQ R12, rowEnd-8(SP)
	JNE  rule
	JMP  next

// func verify256(p *probe, keys *Keys, hits *Hits, lanes uint64)
TEXT ·verify256(SB), NOSPLIT, $0-32
	MOVQ p+0(FP), AX
	MOVQ keys+8(FP), SI
	MOVQ hits+16(FP), DI
	MOVQ lanes+24(FP), R8
	MOVQ probe_base(AX), R9
	MOVQ probe_shape(AX), AX
	MOVQ shape_offsets(AX), R10
	MOVQ (shape_offsets+8)(AX), R11
	LEAQ (R10)(R11*4), R11

lane:
	TZCNTQ   R8, CX
	MOVL     Hits_chain(DI)(CX*4), BX
	SHLQ     $4, BX
	LEAQ     4(R9)(BX*1), BX
	MOVL     -4(BX), DX
	SHLL     $2, DX
	LEAQ     (SI)(CX*4), R14
	MOVQ     R10, R13
	VPCMPEQD Y0, Y0, Y0
	VPCMPEQD Y1, Y1, Y1

column:
	MOVL         (R13), AX
	VPBROADCASTD (R14)(AX*1), Y2
	VPAND        (BX)(DX*1), Y2, Y3
	VPAND        32(BX)(DX*1), Y2, Y4
	VPCMPEQD     (BX), Y3, Y3
	VPCMPEQD     32(BX), Y4, Y4
	VPAND        Y3, Y0, Y0
	VPAND        Y4, Y1, Y1
	LEAQ         (BX)(DX*2), BX
	ADDQ         $4, R13
	CMPQ         R13, R11
	JNE          column

	VMOVMSKPS Y0, AX
	VMOVMSKPS Y1, R13
	SHLL      $8, R13
	ORL       R13, AX
	RORXL     $2, DX, R13
	BZHIL     R13, AX, AX
	TZCNTL    AX, R13
	ANDL      $15, R13
	LEAQ      (BX)(R13*4), BX
	OFFER(AX, BX, DX, R13)
	BLSRQ     R8, R8
	JNZ       lane
	VZEROUPPER
	RET
