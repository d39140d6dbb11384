// Shared by the kernels for both instruction sets.

// OFFER records the rule whose rank is at rule, in rows of stride bytes, as lane
// CX of the hits in DI if it is better than the one there and matched is not
// zero. It has no branch, since neither condition can be predicted. It
// overwrites matched, spare and rule.
#define OFFER(matched, rule, stride, spare) \
	TESTL   matched, matched; \
	CMOVLNE (rule), matched;  \
	OFFER_RANK(matched, rule, stride, spare)

// OFFER_RANK is OFFER where matched is the rule's rank, or zero.
#define OFFER_RANK(matched, rule, stride, spare) \
	MOVL    Hits_rank(DI)(CX*4), spare; \
	CMPL    matched, spare;             \
	CMOVLHI matched, spare;             \
	MOVL    spare, Hits_rank(DI)(CX*4); \
	MOVL    Hits_ID(DI)(CX*4), spare;   \
	CMOVLHI (rule)(stride*1), spare;    \
	MOVL    spare, Hits_ID(DI)(CX*4);   \
	MOVL    Hits_Data(DI)(CX*4), spare; \
	CMOVLHI (rule)(stride*2), spare;    \
	MOVL    spare, Hits_Data(DI)(CX*4)

// TERMS leaves the start of a slice of terms in first and its end in end.
#define TERMS(slice, shape, first, end) \
	MOVQ slice(shape), first;   \
	MOVQ (slice+8)(shape), end; \
	LEAQ (end)(end*2), end;     \
	LEAQ (first)(end*4), end

// Under AVX-512, a set of 64 lanes is spread over K1 to K4.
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
