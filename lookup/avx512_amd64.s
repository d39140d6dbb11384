// Kernels for AVX-512 F, BW and VL. A column is four vectors, whose lanes are in K1 to K4.

#include "go_asm.h"
#include "textflag.h"
#include "kernels_amd64.h"

#define EACH(step) \
	step(0, Z0, K1);   \
	step(64, Z1, K2);  \
	step(128, Z2, K3); \
	step(192, Z3, K4)

// LOAD_TERM points DX at the column of the term at BX, with its mask in Z8 and value in Z9.
#define LOAD_TERM \
	MOVL         term_offset(BX), DX; \
	ADDQ         SI, DX;              \
	VPBROADCASTD term_mask(BX), Z8;   \
	VPBROADCASTD term_value(BX), Z9;  \
	ADDQ         $term__size, BX

#define MATCH(at, z, k) \
	VPANDD   at(DX), Z8, z; \
	VPCMPEQD z, Z9, k, k

#define BELOW(at, z, k) VPCMPUD $6, at(DI), Z8, k

// func below512(rank *Column, top uint32) uint64
TEXT ·below512(SB), NOSPLIT, $0-24
	MOVQ         rank+0(FP), DI
	MOVL         top+8(FP), AX
	VPBROADCASTD AX, Z8
	EACH(BELOW)
	JOIN(AX)
	MOVQ         AX, ret+16(FP)
	VZEROUPPER
	RET

// TAKE gives the rule in Z8 to Z10 to the lanes of k that agree with it, and takes them out of k.
#define TAKE(z, k, rank, id, data) \
	VPTESTNMD z, z, k, K5;   \
	VMOVDQA32 Z8, K5, rank;  \
	VMOVDQA32 Z9, K5, id;    \
	VMOVDQA32 Z10, K5, data; \
	KANDNW    k, K5, k

#define RECORD(at, rank, id, data) \
	VMOVDQU32 (Hits_rank+at)(DI), Z0;          \
	VPCMPUD   $2, Z0, rank, K5;                \
	VMOVDQA32 Z0, K5, rank;                    \
	VMOVDQU32 (Hits_ID+at)(DI), K5, id;        \
	VMOVDQU32 (Hits_Data+at)(DI), K5, data;    \
	VMOVDQU32 rank, (Hits_rank+at)(DI);        \
	VMOVDQU32 id, (Hits_ID+at)(DI);            \
	VMOVDQU32 data, (Hits_Data+at)(DI)

// DIFFER gathers in z the bits in which each key differs from the rule.
#define DIFFER(at, z, k) \
	VPANDD     at(DX), Z8, Z4; \
	VPTERNLOGD $0xf6, Z4, Z9, z

#define CLEAR(at, z, k) VPXORD z, z, z

// The winners stay in registers, since a branch on each rule's outcome would cost more than the rule.
//
// func scan512(p *probe, keys *Keys, hits *Hits, lanes uint64)
TEXT ·scan512(SB), NOSPLIT, $0-32
	MOVQ   p+0(FP), AX
	MOVQ   keys+8(FP), SI
	MOVQ   hits+16(FP), DI
	MOVQ   probe_start(AX), BX
	MOVQ   probe_end(AX), R9
	SPLIT(lanes+24(FP))
	VPXORD Z16, Z16, Z16
	VPXORD Z17, Z17, Z17
	VPXORD Z18, Z18, Z18
	VPXORD Z19, Z19, Z19

rule:
	MOVQ  BX, R10
	MOVL  listHead_terms(BX), CX
	ADDQ  $listHead__size, BX
	EACH(CLEAR)
	TESTL CX, CX
	JZ    compared

term:
	LOAD_TERM
	EACH(DIFFER)
	DECL CX
	JNZ  term

compared:
	VPBROADCASTD listHead_rank(R10), Z8
	VPBROADCASTD listHead_id(R10), Z9
	VPBROADCASTD listHead_data(R10), Z10
	TAKE(Z0, K1, Z16, Z20, Z24)
	TAKE(Z1, K2, Z17, Z21, Z25)
	TAKE(Z2, K3, Z18, Z22, Z26)
	TAKE(Z3, K4, Z19, Z23, Z27)
	CMPQ         BX, R9
	JNE          rule

	RECORD(0, Z16, Z20, Z24)
	RECORD(64, Z17, Z21, Z25)
	RECORD(128, Z18, Z22, Z26)
	RECORD(192, Z19, Z23, Z27)
	VZEROUPPER
	RET

#define SEED(at, z, k) VPBROADCASTD shape_seed(R8), z

#define MIX(at, z, k) \
	VPTERNLOGD $0x78, at(DX), Z8, z; \
	VPMULLD    Z10, z, z;            \
	VPSRLD     $15, z, Z4;           \
	VPXORD     Z4, z, z

#define FINISH(at, z, k) \
	VPMULLD   Z10, z, z;  \
	VPSRLD    $16, z, Z4; \
	VPXORD    Z4, z, z;   \
	VPMAXUD   Z11, z, z;  \
	VMOVDQU32 z, at(DI)

#define FILTER(at, z, k) \
	VPANDD     z, Z8, Z4;           \
	KMOVW      k, K5;               \
	VPXORD     Z5, Z5, Z5;          \
	VPGATHERDD (DX)(Z4*4), K5, Z5;  \
	VPSRLD     $27, z, Z6;          \
	VPSRLD     $22, z, Z7;          \
	VPRORVD    Z6, Z5, Z6;          \
	VPRORVD    Z7, Z5, Z7;          \
	VPANDD     Z6, Z7, Z6;          \
	VPTESTMD   Z6, Z11, k, k

// func sieve512(p *probe, keys *Keys, hashes *Column, lanes uint64) uint64
TEXT ·sieve512(SB), NOSPLIT, $0-40
	MOVQ p+0(FP), R9
	MOVQ keys+8(FP), SI
	MOVQ hashes+16(FP), DI
	MOVQ lanes+24(FP), AX
	MOVQ probe_shape(R9), R8
	SPLIT(AX)
	TERMS(shape_guards, R8, BX, CX)
	CMPQ BX, CX
	JE   hash

guard:
	LOAD_TERM
	EACH(MATCH)
	CMPQ  BX, CX
	JNE   guard
	JOIN(AX)
	TESTQ AX, AX
	JZ    done

hash:
	EACH(SEED)
	MOVL         $const_hashStep, DX
	VPBROADCASTD DX, Z10
	TERMS(shape_hashed, R8, BX, CX)
	CMPQ         BX, CX
	JE           finish

column:
	LOAD_TERM
	EACH(MIX)
	CMPQ BX, CX
	JNE  column

finish:
	MOVL         $const_hashFinish, DX
	VPBROADCASTD DX, Z10
	MOVL         $1, DX
	VPBROADCASTD DX, Z11
	EACH(FINISH)
	MOVQ         probe_filter(R9), DX
	TESTQ        DX, DX
	JZ           done
	VPBROADCASTD probe_filterMask(R9), Z8
	EACH(FILTER)
	JOIN(AX)

done:
	MOVQ AX, ret+32(FP)
	VZEROUPPER
	RET

// OPEN_CHAIN leaves the next lane in CX, its chain's first row in BX, the
// rows' length in bytes in DX, and the number of rules in R12.
#define OPEN_CHAIN \
	TZCNTQ R8, CX;                   \
	MOVL   Hits_chain(DI)(CX*4), BX; \
	SHLQ   $4, BX;                   \
	ADDQ   R9, BX;                   \
	MOVL   -4(BX), R12;              \
	LEAL   (R12*4), DX;              \
	VPXORD Z0, Z0, Z0

// COMPARE gathers in Z0 the bits in which each rule differs from the key.
#define COMPARE(column) \
	VPBROADCASTD (column)(CX*4), Z1; \
	VPANDD       (BX)(DX*1), Z1, Z1; \
	VPTERNLOGD   $0xf6, (BX), Z1, Z0; \
	LEAQ         (BX)(DX*2), BX

#define CLOSE_CHAIN(again) \
	VPTESTNMD Z0, Z0, K1;  \
	KMOVW  K1, AX;         \
	BZHIL  R12, AX, AX;    \
	TZCNTL AX, R15;        \
	ANDL   $15, R15;       \
	LEAQ   (BX)(R15*4), BX; \
	OFFER(AX, BX, DX, R15); \
	BLSRQ  R8, R8;         \
	JNZ    again;          \
	VZEROUPPER;            \
	RET

#define COLUMN(i, column) \
	MOVL (4*i)(BX), column; \
	ADDQ SI, column

// Keys of up to four columns, which is to say IPv4, have a loop each.
//
// func verify512(p *probe, keys *Keys, hits *Hits, lanes uint64)
TEXT ·verify512(SB), NOSPLIT, $0-32
	MOVQ p+0(FP), AX
	MOVQ keys+8(FP), SI
	MOVQ hits+16(FP), DI
	MOVQ lanes+24(FP), R8
	MOVQ probe_base(AX), R9
	ADDQ $4, R9
	MOVQ probe_shape(AX), AX
	MOVQ shape_offsets(AX), BX
	MOVQ (shape_offsets+8)(AX), DX
	CMPQ DX, $4
	JHI  many
	COLUMN(0, R10)
	CMPQ DX, $1
	JE   one
	COLUMN(1, R11)
	CMPQ DX, $2
	JE   two
	COLUMN(2, R13)
	CMPQ DX, $3
	JE   three
	COLUMN(3, R14)

four:
	OPEN_CHAIN
	COMPARE(R10)
	COMPARE(R11)
	COMPARE(R13)
	COMPARE(R14)
	CLOSE_CHAIN(four)

three:
	OPEN_CHAIN
	COMPARE(R10)
	COMPARE(R11)
	COMPARE(R13)
	CLOSE_CHAIN(three)

two:
	OPEN_CHAIN
	COMPARE(R10)
	COMPARE(R11)
	CLOSE_CHAIN(two)

one:
	OPEN_CHAIN
	COMPARE(R10)
	CLOSE_CHAIN(one)

many:
	MOVQ BX, R10
	LEAQ (BX)(DX*4), R11

lane:
	OPEN_CHAIN
	MOVQ R10, R13

column:
	MOVL (R13), R14
	ADDQ SI, R14
	COMPARE(R14)
	ADDQ $4, R13
	CMPQ R13, R11
	JNE  column
	CLOSE_CHAIN(lane)
