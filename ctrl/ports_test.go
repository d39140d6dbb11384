package ctrl

import (
	"testing"

	"github.com/vishvananda/netlink"

	"weir/dataplane"
	"weir/dataplane/flow"
	"weir/dataplane/port"
	"weir/ring/netlab/labtest"
)

// The test's threads, and the switch's own, are outside the namespace in which it was made.
func TestInterfacesOpenInTheSwitchsNamespace(t *testing.T) {
	n := labtest.Namespace(t)
	var r *rig
	labtest.Must(t, n.Do(func() error {
		r = newRigOn(t, dataplane.Config{Workers: 2, Ports: []port.Spec{{Kind: port.Memory, Frames: [][]byte{labtest.Frame(0, 0, 60)}}}}, Options{})
		return nil
	}))
	wire := labtest.Wire(t, labtest.Host(t, n, "late", 2))
	number, err := r.AddPort(port.Spec{Kind: port.Interface, Name: "late"}) // before any worker runs
	labtest.Must(t, err)
	r.must(&flow.AddRule{Rule: flow.Rule{Instructions: flow.Instructions{Apply: []flow.Action{flow.OutputTo(number)}}}})
	labtest.Must(t, r.dataplane.Start())
	labtest.Expect(t, wire, labtest.Frame(0, 0, 60))

	r.must(&flow.SetPort{Number: number, Config: flow.PortNoPacketIn, Mask: flow.PortNoPacketIn})
	labtest.Must(t, n.Link("late", netlink.LinkDel))
	labtest.Eventually(t, "the interface is absent", func() bool { return r.dataplane.Stats().Ports[1].Mode == "absent" })
	wire = labtest.Wire(t, labtest.Host(t, n, "late", 1))
	labtest.Eventually(t, "the port is back", func() bool { return r.Ports()[1].LinkUp })
	out := &flow.PacketOut{InPort: flow.PortController, Actions: []flow.Action{flow.OutputTo(number)}, Frame: labtest.Frame(1, 1, 60)}
	labtest.Must(t, r.PacketOut(out))
	labtest.Expect(t, wire, out.Frame)
	if config := r.Ports()[1].Config; config != flow.PortNoPacketIn {
		t.Errorf("the port's settings became %#x", config)
	}

	labtest.Must(t, r.RemovePort(number))
	labtest.Must(t, n.Link("late", func(l netlink.Link) error {
		if attrs := l.Attrs(); attrs.Xdp.Attached || attrs.Promisc != 0 {
			t.Errorf("the interface was not let go: %+v", attrs)
		}
		return nil
	}))
	labtest.Eventually(t, "every buffer is back", func() bool {
		w := r.dataplane.Stats().Workers
		return w[0].FreeBuffers == w[0].Buffers && w[1].FreeBuffers == w[1].Buffers
	})
}
