// Shared by the kernels for trees. A walk leaves the halves of each lane's link
// in the hits' hash and chain.

// LEVELS takes the lanes in R8, of which there are some, from their nodes to
// their leaves. It goes level by level, so that the lanes' loads overlap. R9 is
// the base, R10 the offsets, SI the keys and DI the hits.
#define LEVELS(level, node) \
level:                                                 \
	XORL    R15, R15;                                  \
node:                                                  \
	TZCNTQ  R8, CX;                                    \
	MOVL    Hits_hash(DI)(CX*4), AX;                   \
	MOVL    Hits_chain(DI)(CX*4), DX;                  \
	MOVL    AX, R11;                                   \
	SHRL    $16, R11;                                  \
	MOVL    (R10)(R11*4), R11;                         \
	ADDQ    SI, R11;                                   \
	BEXTRL  AX, (R11)(CX*4), BX;                       \
	STEP(node);                                        \
	MOVQ    R15, R8;                                   \
	TESTQ   R8, R8;                                    \
	JNZ     level

// STEP takes lane CX along link BX of node DX, and adds it to R15 if that leads to a node.
#define STEP(again) \
	LEAQ    (BX)(DX*2), BX;           \
	MOVL    (R9)(BX*8), AX;           \
	MOVL    link_ref(R9)(BX*8), BX;   \
	MOVL    AX, Hits_hash(DI)(CX*4);  \
	MOVL    BX, Hits_chain(DI)(CX*4); \
	BLSIQ   R8, BX;                   \
	ANDL    $0xff00, AX;              \
	CMOVQNE BX, AX;                   \
	ORQ     AX, R15;                  \
	BLSRQ   R8, R8;                   \
	JNZ     again

// OPEN_TREE loads what LEVELS needs from the probe in R12, and points R11 at the root's column.
#define OPEN_TREE \
	MOVQ    probe_base(R12), R9;                \
	MOVQ    probe_shape(R12), R10;              \
	MOVQ    shape_offsets(R10), R10;            \
	MOVWLZX (probe_root+link_detail)(R12), R11; \
	MOVL    (R10)(R11*4), R11;                  \
	ADDQ    SI, R11
