// Package openflow encodes and decodes OpenFlow 1.3 and 1.4, for the switch
// and for its clients, over the types of package flow.
//
// Each structure has one code method that lists its members in wire order; a
// coder runs it to read or to write, so the two directions cannot drift apart.
// Values are in their 1.4 form, and the coder maps what 1.3 spells differently.
//
// Decoding checks syntax only and fails with a *flow.Error that holds the code
// for the peer. Whether a rule makes sense is for its Validate to say. Decoded
// byte slices point into the input.
//
// Messages delimit themselves and a 1.4 Mod holds all of a rule, group or
// meter, so Append, Reader and Decoder.Change also serve as a file format.
package openflow
