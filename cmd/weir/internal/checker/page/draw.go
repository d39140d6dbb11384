package page

import (
	"fmt"
	"math"
	"math/cmplx"
	"slices"
	"strings"

	"weir/ctrl/analyze"
)

const (
	nodeRadius = 26
	spacing    = 110 // between neighbours on the circle
	margin     = 130
	bend       = 56 // between parallel links
	longestTag = 16 // characters of a name that are drawn
)

// point is a place on the page.
type point complex128

func (p point) X() string      { return fmt.Sprintf("%.1f", real(p)) }
func (p point) Y() string      { return fmt.Sprintf("%.1f", imag(p)) }
func (p point) String() string { return p.X() + "," + p.Y() }

// toward returns the place so far from p in the direction of q.
func (p point) toward(q point, distance float64) point {
	return p + point(cmplx.Rect(distance, cmplx.Phase(complex128(q-p))))
}

// right returns a step of some length at right angles to the way from p to q.
func (p point) right(q point, length float64) point { return (p.toward(q, length) - p) * 1i }

type label struct {
	At         point
	Text, Full string
}

// drawing has the switches on a circle, with links across it.
type drawing struct {
	Box   string
	Nodes []label
	Lines []string
	Hubs  []point // of shared segments
	Ports []label

	places map[string]point
	curves map[[2]analyze.End]point // the control point between two ends
}

func draw(n analyze.Network) *drawing {
	d := &drawing{places: map[string]point{}, curves: map[[2]analyze.End]point{}}
	radius := max(150, spacing*float64(len(n.Switches))/(2*math.Pi))
	d.Box = fmt.Sprintf("%.0f %.0[1]f %.0[2]f %.0[2]f", -radius-margin, 2*(radius+margin))
	for i, s := range n.Switches {
		at, name := point(cmplx.Rect(radius, math.Pi*(1+2*float64(i)/float64(len(n.Switches))))), []rune(s.Name)
		if len(n.Switches) == 1 {
			at = 0
		}
		if len(name) > longestTag {
			name = append([]rune("…"), name[len(name)-longestTag+1:]...)
		}
		d.places[s.Name], d.Nodes = at, append(d.Nodes, label{at, string(name), s.Name})
	}
	parallel := map[string]int{}
	for _, link := range n.Links {
		var names []string
		var middle point
		for _, end := range link {
			names, middle = append(names, end.Switch), middle+d.places[end.Switch]/point(complex(float64(len(link)), 0))
		}
		slices.Sort(names)
		key, first, last := strings.Join(names, "\n"), d.places[names[0]], d.places[names[len(names)-1]]
		k := parallel[key]
		if parallel[key]++; first == last {
			middle = first.toward(0, 3*nodeRadius+float64(k+1)*bend)
		} else {
			middle += first.right(last, float64((k+1)/2*(1-k%2*2))*bend)
		}
		d.link(link, middle)
	}
	return d
}

// ends returns where a curve through a control point meets two switches.
func (d *drawing) ends(from, to analyze.End, control point) (a, b point) {
	a, b = d.places[from.Switch], d.places[to.Switch]
	if a == b {
		side := a.right(control, 30)
		if from.Port > to.Port {
			side = -side
		}
		return a.toward(control+side*2, nodeRadius), b.toward(control-side*2, nodeRadius)
	}
	return a.toward(control, nodeRadius), b.toward(control, nodeRadius)
}

func (d *drawing) link(link []analyze.End, middle point) {
	for i, end := range link {
		rim, other := d.ends(end, link[(i+1)%len(link)], middle)
		d.Ports = append(d.Ports, label{At: rim.toward(middle, 20), Text: fmt.Sprint(end.Port)})
		if len(link) > 2 {
			d.Lines = append(d.Lines, fmt.Sprintf("M%v L%v", rim, middle))
		} else if i == 0 {
			d.Lines = append(d.Lines, fmt.Sprintf("M%v Q%v %v", rim, middle, other))
		}
		for _, to := range link {
			d.curves[[2]analyze.End{end, to}] = middle
		}
	}
	if len(link) > 2 {
		d.Hubs = append(d.Hubs, middle)
	}
}

// trail is a finding on the drawing.
type trail struct {
	Arrows []string
	Steps  []label
	Rings  []point // round the switches whose rules it names
}

func (d *drawing) trail(f *analyze.Finding) (t trail) {
	for _, r := range f.Rules {
		if at := d.places[r.Switch]; !slices.Contains(t.Rings, at) {
			t.Rings = append(t.Rings, at)
		}
	}
	if w := f.Witness; w != nil && !w.Unreached && f.Kind != "neighbor-shadowing" {
		at := d.places[w.Switch]
		far := at.toward(2*at-1, nodeRadius+60)
		t.Arrows = append(t.Arrows, fmt.Sprintf("M%v L%v", far, at.toward(far, nodeRadius+6)))
		t.Steps = append(t.Steps, label{At: far + far.right(at, -16), Text: fmt.Sprint("in ", w.InPort)})
	}
	taken := map[[2]analyze.End]int{}
	for i := 1; i < len(f.Path); i++ {
		step := [2]analyze.End{{Switch: f.Path[i-1].Switch, Port: f.Path[i-1].OutPort}, {Switch: f.Path[i].Switch, Port: f.Path[i].InPort}}
		if place, again := taken[step]; again {
			t.Steps[place].Text += fmt.Sprint(", ", i)
			continue
		}
		control := d.curves[step]
		a, b := d.ends(step[0], step[1], control)
		taken[step] = len(t.Steps)
		shift := a.right(b, 13)
		a, b, control = a.toward(control, 6)+shift, b.toward(control, 6)+shift, control+shift
		t.Arrows = append(t.Arrows, fmt.Sprintf("M%v Q%v %v", a, control, b))
		t.Steps = append(t.Steps, label{At: (a+2*control+b)/4 + a.right(b, 20), Text: fmt.Sprint(i)})
	}
	return t
}
