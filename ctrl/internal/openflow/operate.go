package openflow

import (
	"encoding/binary"
	"time"

	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// Weir's requests about ports and traffic, as docs/reference/extensions.md lays them out.
const (
	CallSample = 48 + iota
	CallAddPort
	CallRemovePort
	CallTrace
	CallStartCapture
	CallReadCapture
)

// PortCall is the body of all those requests, and of the reply to CallAddPort. Each uses a few members.
type PortCall struct {
	Rules     int            `json:"rules,omitempty"`
	Spec      string         `json:"spec,omitempty"`
	Port      uint32         `json:"port,omitempty"`
	Metadata  uint64         `json:"metadata,omitempty"`
	TunnelID  uint64         `json:"tunnel_id,omitempty"`
	Frame     []byte         `json:"frame,omitempty"`
	Direction port.Direction `json:"direction,omitempty"`
	SnapLen   int            `json:"snaplen,omitempty"`
	Stop      bool           `json:"stop,omitempty"`
	State     State          `json:"state,omitempty"`
	Assume    []State        `json:"assume,omitempty"`
}

// State is pipeline fields by their names, each as its bytes on the wire.
type State map[string][]byte

// StateOf returns the values of some terms.
func StateOf(terms flow.Match) State {
	s := State{}
	for _, t := range terms {
		s[t.Field.String()] = t.Value.Append(nil, t.Field.Bytes())
	}
	return s
}

// Terms is the inverse of StateOf, for Open vSwitch's pipeline fields.
func (s State) Terms() (terms flow.Match, _ error) {
	for f := range flow.EveryField() {
		if raw, given := s[f.String()]; given && len(raw) == f.Bytes() && f >= flow.FieldLimit && f.IsPipeline() && !f.IsOverlay() {
			terms = append(terms, flow.Term{Field: f, Value: flow.ValueOf(raw).And(f.FullMask()), Mask: f.FullMask()})
		}
	}
	if len(terms) < len(s) {
		return nil, flow.Errorf(flow.BadField, "the state has a name that is no pipeline field's, or a value of the wrong length")
	}
	return terms, nil
}

// CapturedFrames is the reply to CallReadCapture.
type CapturedFrames struct {
	Missed uint64 // since the start
	Ended  bool   // no frame will follow
	Frames []port.Captured
}

// AppendCaptured adds a frame to a reply, after which AppendCaptureEnd must come.
func AppendCaptured(b []byte, c *port.Captured) []byte {
	b = binary.BigEndian.AppendUint64(append(b, byte(c.Direction)), uint64(c.Time.UnixNano()))
	b = binary.BigEndian.AppendUint16(b, uint16(c.Length))
	return append(binary.BigEndian.AppendUint16(b, uint16(len(c.Frame))), c.Frame...)
}

// AppendCaptureEnd ends a reply.
func AppendCaptureEnd(b []byte, missed uint64, ended bool) []byte {
	return append(binary.BigEndian.AppendUint64(append(b, 0), missed), byte(bit[uint16](ended, 1)))
}

// DecodeCaptured decodes a reply. The frames share its memory.
func DecodeCaptured(raw []byte) (*CapturedFrames, error) {
	c, all := &coder{reading: true, buf: raw, end: len(raw), short: BadLength}, &CapturedFrames{}
	for direction := c.word8(0); direction != 0; direction = c.word8(0) {
		var nanoseconds uint64
		u64(c, &nanoseconds)
		length, kept := int(c.word16(0)), int(c.word16(0))
		if kept > length || kept > c.end-c.at {
			return nil, flow.Errorf(BadLength, "a captured frame cannot have %d bytes", kept)
		}
		all.Frames = append(all.Frames, port.Captured{
			Time: time.Unix(0, int64(nanoseconds)), Direction: port.Direction(direction), Length: length, Frame: raw[c.at : c.at+kept],
		})
		c.at += kept
	}
	u64(c, &all.Missed)
	all.Ended = c.word8(0) != 0
	c.close(section{})
	return all, c.err
}
