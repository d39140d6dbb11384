package port

import "time"

// Direction says which way a frame crossed a port, as the switch sees it.
type Direction uint8

// The directions, numbered as in pcapng.
const (
	Received Direction = 1
	Sent     Direction = 2
)

// CaptureOptions choose what to copy of a port's traffic. The zero value is all of it.
type CaptureOptions struct {
	Only    Direction
	SnapLen int // the most bytes of a frame
}

// Captured is a copy of a frame that crossed a port.
type Captured struct {
	Time      time.Time // of its batch
	Direction Direction
	Length    int // before it was cut to the SnapLen
	Frame     []byte
}
