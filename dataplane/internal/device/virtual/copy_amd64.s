#include "go_asm.h"
#include "textflag.h"

#define SPREAD(y) \
	VMOVD        AX, X0; \
	VPBROADCASTD X0, y

#define COPY(i) \
	MOVL       (8*i)(R10), AX;              \
	VMOVDQU    (const_slot*i)(SI), Y0;      \
	VMOVDQU    (const_slot*i+32)(SI), Y1;   \
	VMOVDQU    Y0, (DI)(AX*1);              \
	VMOVDQU    Y1, 32(DI)(AX*1);            \
	PREFETCHT1 (const_slot*(64+i))(SI)

// func copy256(base, from unsafe.Pointer, lengths *uint16, chunks *uint32, into *frame.Frame, n int, headroom uint32) (bytes uint64)
TEXT ·copy256(SB), NOSPLIT, $0-64
	MOVQ  base+0(FP), DI
	MOVQ  from+8(FP), SI
	MOVQ  lengths+16(FP), R8
	MOVQ  chunks+24(FP), R9
	MOVQ  into+32(FP), R10
	MOVQ  n+40(FP), CX
	MOVL  headroom+48(FP), AX
	SPREAD(Y8)
	MOVL  $(15*64), AX
	SPREAD(Y9)
	VPXOR Y10, Y10, Y10

eight:
	VPERMQ     $0xd8, (R9), Y2
	VPSRLD     $6, Y2, Y3       // as frame.Place
	VPAND      Y9, Y3, Y3
	VPADDD     Y8, Y2, Y2
	VPADDD     Y3, Y2, Y2
	VPMOVZXWD  (R8), Y3
	VPADDD     Y3, Y10, Y10
	VPERMQ     $0xd8, Y3, Y3
	VPUNPCKLDQ Y3, Y2, Y4
	VPUNPCKHDQ Y3, Y2, Y5
	VMOVDQU    Y4, (R10)
	VMOVDQU    Y5, 32(R10)
	COPY(0)
	COPY(1)
	COPY(2)
	COPY(3)
	COPY(4)
	COPY(5)
	COPY(6)
	COPY(7)
	PREFETCHT0 (4*64)(R8)
	ADDQ       $(8*const_slot), SI
	ADDQ       $16, R8
	ADDQ       $32, R9
	ADDQ       $64, R10
	SUBQ       $8, CX
	JNZ        eight

	VEXTRACTI128 $1, Y10, X0
	VPADDD       X10, X0, X0
	VPHADDD      X0, X0, X0
	VPHADDD      X0, X0, X0
	VMOVD        X0, AX
	MOVQ         AX, bytes+56(FP)
	VZEROUPPER
	RET
