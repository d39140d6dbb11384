// Kernels for AVX-512 F, BW and VL. A column is four vectors, whose lanes are in K1 to K4.

#include "go_asm.h"
#include "textflag.h"
#include "kernels_amd64.h"

#define SPLIT(lanes) \
	KMOVQ    lanes, K1;   \
	KSHIFTRQ $16, K1, K2; \
	KSHIFTRQ $32, K1, K3; \
	KSHIFTRQ $48, K1, K4

#define JOIN(lanes) \
	KUNPCKWD K1, K2, K5; \
	KUNPCKWD K3, K4, K6; \
	KUNPCKDQ K5, K6, K5; \
	KMOVQ    K5, lanes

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

#define RECORD(at, z, k) \
	VMOVDQU32 (Hits_rank+at)(DI), z;        \
	VPCMPUD   $6, z, Z8, k, k;              \
	VMOVDQA32 Z8, k, z;                     \
	VMOVDQU32 z, (Hits_rank+at)(DI);        \
	VMOVDQU32 (Hits_ID+at)(DI), z;          \
	VMOVDQA32 Z9, k, z;                     \
	VMOVDQU32 z, (Hits_ID+at)(DI);          \
	VMOVDQU32 (Hits_Data+at)(DI), z;        \
	VMOVDQA32 Z10, k, z;                    \
	VMOVDQU32 z, (Hits_Data+at)(DI)

// DIFFER gathers in z the bits in which each key differs from the rule.
#define DIFFER(at, z, k) \
	VPANDD     at(DX), Z8, Z4; \
	VPTERNLOGD $0xf6, Z4, Z9, z

#define CLEAR(at, z, k) VPXORD z, z, z
#define AGREE(at, z, k) VPTESTNMD z, z, k

// func scan512(p *probe, keys *Keys, hits *Hits, lanes uint64) uint64
TEXT ·scan512(SB), NOSPLIT, $0-40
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
	EACH(CLEAR)
	TESTL CX, CX
	JZ    compared

term:
	LOAD_TERM
	EACH(DIFFER)
	DECL CX
	JNZ  term

compared:
	EACH(AGREE)
	JOIN(AX)
	ANDQ         R8, AX
	JZ           next
	SPLIT(AX)
	VPBROADCASTD listHead_rank(R10), Z8
	VPBROADCASTD listHead_id(R10), Z9
	VPBROADCASTD listHead_data(R10), Z10
	EACH(RECORD)
	XORQ         AX, R8
	JZ           done

next:
	CMPQ BX, R9
	JNE  rule

done:
	XORQ lanes+24(FP), R8
	MOVQ R8, ret+32(FP)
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

// func verify512(p *probe, keys *Keys, hits *Hits, lanes uint64) uint64
TEXT ·verify512(SB), NOSPLIT, $0-40
	MOVQ p+0(FP), AX
	MOVQ keys+8(FP), SI
	MOVQ hits+16(FP), DI
	MOVQ lanes+24(FP), R8
	MOVQ probe_base(AX), R9
	MOVQ probe_shape(AX), AX
	MOVQ shape_offsets(AX), R10
	MOVQ (shape_offsets+8)(AX), R11
	LEAQ (R10)(R11*4), R11
	XORL R12, R12

lane:
	TZCNTQ R8, CX
	MOVL   Hits_chain(DI)(CX*4), BX
	SHLQ   $4, BX
	LEAQ   4(R9)(BX*1), BX
	MOVL   -4(BX), DX
	MOVL   $-1, AX
	BZHIL  DX, AX, AX
	KMOVW  AX, K1
	SHLL   $2, DX
	LEAQ   (SI)(CX*4), R14
	MOVQ   R10, R13
	VPXORD Z0, Z0, Z0

column:
	MOVL         (R13), AX
	VPBROADCASTD (R14)(AX*1), Z1
	VPANDD       (BX)(DX*1), Z1, Z1
	VPTERNLOGD   $0xf6, (BX), Z1, Z0
	LEAQ         (BX)(DX*2), BX
	ADDQ         $4, R13
	CMPQ         R13, R11
	JNE          column

	VPTESTNMD Z0, Z0, K1, K1
	KMOVW     K1, AX
	MOVQ      R12, R14
	BTSQ      CX, R14
	TZCNTL    AX, R13
	CMOVQCC   R14, R12
	ANDL      $15, R13
	LEAQ      (BX)(R13*4), BX
	OFFER(AX, BX, DX, R13)
	BLSRQ     R8, R8
	JNZ       lane
	MOVQ      R12, ret+32(FP)
	VZEROUPPER
	RET
