package main

import (
	"bytes"
	"fmt"
	"math"
	"time"
)

type series struct {
	name, colour string
	samples      []sample
}

// drawChart plots latency, on a logarithmic scale, against the time at which
// each GET was sent. A GET is a line as long as it took, so a stall shows as a
// bar.
func drawChart(all []series) []byte {
	const width, height, left, right, top, bottom = 760, 340, 64, 740, 44, 296
	var end time.Duration
	for _, s := range all {
		last := s.samples[len(s.samples)-1]
		end = max(end, last.at+last.took)
	}
	x := func(at time.Duration) float64 { return left + (right-left)*float64(at+margin)/float64(end+margin) }
	y := func(took time.Duration) float64 { return bottom - (bottom-top)*(math.Log10(max(micros(took), 10))-1)/6 }

	var svg bytes.Buffer
	text := func(x, y float64, anchor, colour, content string) {
		fmt.Fprintf(&svg, `<text x="%.0f" y="%.0f" text-anchor="%s" fill="%s">%s</text>`+"\n", x, y, anchor, colour, content)
	}
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="13">`+"\n", width, height)
	svg.WriteString(`<rect width="100%" height="100%" fill="white"/>` + "\n")
	text(left, 24, "start", "#222", "A bystander's GET latency while 1,000,000 entries are purged")
	for took := 10 * time.Microsecond; took <= 10*time.Second; took *= 10 {
		fmt.Fprintf(&svg, `<path d="M%d %.1fH%d" stroke="#ddd"/>`+"\n", left, y(took), right)
		text(left-8, y(took)+4, "end", "#555", took.String())
	}
	for at := time.Duration(0); at < end; at += 250 * time.Millisecond * (1 + end/(3*time.Second)) {
		text(x(at), bottom+18, "middle", "#555", fmt.Sprint(at.Seconds()))
	}
	text((left+right)/2, height-8, "middle", "#555", "seconds since the purge began")
	for i, s := range all {
		text(right-float64(i)*70, 24, "end", s.colour, s.name)
		fmt.Fprintf(&svg, `<path stroke="%s" stroke-width="3" stroke-linecap="round" opacity="0.7" d="`, s.colour)
		for _, point := range s.samples {
			fmt.Fprintf(&svg, "M%.0f %.0fh%.0f", x(point.at), y(point.took), x(point.at+point.took)-x(point.at))
		}
		svg.WriteString(`"/>` + "\n")
	}
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}
