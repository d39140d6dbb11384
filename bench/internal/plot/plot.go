// Package plot draws bar and line charts as self-contained SVG.
package plot

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
	"strconv"
)

// Series is one colour of a chart. A line chart reads X and Y; a bar chart has
// a Y for each of its categories.
type Series struct {
	Name string
	X, Y []float64
}

// Chart is what both kinds of chart show.
type Chart struct {
	Title, Subtitle string
	Unit            string // of Y
	Series          []Series
}

// The colours stay apart under the common kinds of colour blindness.
var colours = []string{"#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#555555"}

const (
	width     = 760.0
	margin    = 20.0
	top       = 66.0
	lineSpace = 18.0
	charWidth = 7.0 // a generous mean at this font size
)

type canvas struct{ bytes.Buffer }

func (c *canvas) text(x, y float64, anchor, style, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s" %s>%s</text>`+"\n", x, y, anchor, style, html.EscapeString(text))
}

func (c *canvas) rule(x1, y1, x2, y2 float64) {
	fmt.Fprintf(c, `<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" stroke="#dddddd"/>`+"\n", x1, y1, x2, y2)
}

func (c *canvas) box(x, y, w, h float64, series int) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, w, h, colours[series%len(colours)])
}

// finish adds the titles, and below bottom the legend.
func (ch *Chart) finish(c *canvas, bottom float64) []byte {
	c.text(margin, 28, "start", `font-size="16" font-weight="bold"`, ch.Title)
	c.text(margin, 46, "start", `fill="#666666"`, ch.Subtitle)
	x := width
	for i, s := range ch.Series {
		if s.Name == "" {
			continue
		}
		length := 36 + charWidth*float64(len(s.Name))
		if x+length > width {
			x, bottom = margin, bottom+lineSpace
		}
		c.box(x, bottom-10, 11, 11, i)
		c.text(x+16, bottom, "start", "", s.Name)
		x += length
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]g" height="%[2]g" viewBox="0 0 %[1]g %[2]g" font-family="sans-serif" font-size="12" fill="#222222">
<rect width="%[1]g" height="%[2]g" fill="#ffffff"/>
%s</svg>
`, width, bottom+margin, c.Bytes())
}

// ticks returns round values from zero to at least the highest Y.
func (ch *Chart) ticks() []float64 {
	highest := 0.0
	for _, s := range ch.Series {
		for _, y := range s.Y {
			highest = max(highest, y)
		}
	}
	if highest == 0 {
		return []float64{0, 1}
	}
	step := math.Pow(10, math.Floor(math.Log10(highest/6)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if highest/(step*factor) <= 6 {
			step *= factor
			break
		}
	}
	ticks := []float64{0}
	for ticks[len(ticks)-1] < highest {
		ticks = append(ticks, float64(len(ticks))*step)
	}
	return ticks
}

// Number writes a value to three or four figures, with k or M for a large one.
func Number(v float64) string {
	suffix, figures := "", 3
	switch {
	case v >= 999_500:
		v, suffix = v/1e6, "M"
	case v >= 10_000:
		v, suffix = v/1e3, "k"
	case v >= 1000:
		figures = 4
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', figures, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64) + suffix
}

// Bars draws a group of horizontal bars for each category.
func (ch *Chart) Bars(categories []string) []byte {
	const bar, gap = 18.0, 12.0
	var c canvas
	left, right := margin, width-3*margin
	for _, name := range categories {
		left = max(left, min(margin+8+charWidth*float64(len(name)), width*0.6))
	}
	group := bar * float64(len(ch.Series))
	ticks, bottom := ch.ticks(), top+(group+gap)*float64(len(categories))
	x := func(v float64) float64 { return left + (right-left)*v/ticks[len(ticks)-1] }
	for _, tick := range ticks {
		c.rule(x(tick), top, x(tick), bottom)
		c.text(x(tick), bottom+16, "middle", "", Number(tick))
	}
	c.text((left+right)/2, bottom+36, "middle", "", ch.Unit)
	for i, name := range categories {
		y := top + gap/2 + (group+gap)*float64(i)
		c.text(left-8, y+group/2+4, "end", "", name)
		for j, s := range ch.Series {
			c.box(left, y+bar*float64(j)+1, x(s.Y[i])-left, bar-2, j)
			c.text(x(s.Y[i])+5, y+bar*float64(j)+13, "start", "", Number(s.Y[i]))
		}
	}
	return ch.finish(&c, bottom+40)
}

// Lines draws each series against X, whose values are spaced evenly, as suits
// the steps of a sweep.
func (ch *Chart) Lines(xLabel string) []byte {
	const left, right, bottom = 70.0, width - margin, top + 290
	var c canvas
	var steps []float64
	for _, s := range ch.Series {
		steps = append(steps, s.X...)
	}
	slices.Sort(steps)
	steps = slices.Compact(steps)
	ticks := ch.ticks()
	x := func(v float64) float64 {
		return left + (right-left)*(float64(slices.Index(steps, v))+0.5)/float64(len(steps))
	}
	y := func(v float64) float64 { return bottom - (bottom-top)*v/ticks[len(ticks)-1] }
	for _, tick := range ticks {
		c.rule(left, y(tick), right, y(tick))
		c.text(left-8, y(tick)+4, "end", "", Number(tick))
	}
	for _, step := range steps {
		c.text(x(step), bottom+18, "middle", "", Number(step))
	}
	c.text((left+right)/2, bottom+38, "middle", "", xLabel)
	c.text(0, 0, "middle", fmt.Sprintf(`transform="translate(%g %g) rotate(-90)"`, margin+6, (top+bottom)/2), ch.Unit)
	for i, s := range ch.Series {
		colour, points := colours[i%len(colours)], ""
		for j := range s.X {
			points += fmt.Sprintf("%.1f,%.1f ", x(s.X[j]), y(s.Y[j]))
			fmt.Fprintf(&c, `<circle cx="%.1f" cy="%.1f" r="3.5" fill="%s"><title>%s</title></circle>`+"\n", x(s.X[j]), y(s.Y[j]), colour, Number(s.Y[j]))
		}
		fmt.Fprintf(&c, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", points, colour)
	}
	return ch.finish(&c, bottom+44)
}
