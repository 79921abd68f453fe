package main

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"time"
)

const blue, orange, green = "#0b6bcb", "#c2410c", "#15803d"

type series struct {
	name, colour string
	samples      []sample

	// joined draws a line through the samples. Otherwise each is a bar as long
	// as its call took, so that a stall shows.
	joined bool
}

// draw plots latency, on a logarithmic scale, against time.
func (b *bench) draw(file, title string, all ...series) {
	if b.charts == "" {
		return
	}
	const width, height, left, right, top, bottom = 760, 360, 64, 740, 64, 316
	var begin, end time.Duration
	for _, s := range all {
		last := s.samples[len(s.samples)-1]
		begin, end = min(begin, s.samples[0].at), max(end, last.at)
		if !s.joined {
			end = max(end, last.at+last.took)
		}
	}
	x := func(at time.Duration) float64 { return left + (right-left)*float64(at-begin)/float64(end-begin) }
	y := func(took time.Duration) float64 { return bottom - (bottom-top)*(math.Log10(max(micros(took), 10))-1)/6 }

	var svg bytes.Buffer
	text := func(x, y float64, anchor, colour, content string) {
		fmt.Fprintf(&svg, `<text x="%.0f" y="%.0f" text-anchor="%s" fill="%s">%s</text>`+"\n", x, y, anchor, colour, content)
	}
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="13">`+"\n", width, height)
	svg.WriteString(`<rect width="100%" height="100%" fill="white"/>` + "\n")
	text(left, 24, "start", "#222", title)
	for took := 10 * time.Microsecond; took <= 10*time.Second; took *= 10 {
		fmt.Fprintf(&svg, `<path d="M%d %.1fH%d" stroke="#ddd"/>`+"\n", left, y(took), right)
		text(left-8, y(took)+4, "end", "#555", took.String())
	}
	for at := time.Duration(0); at < end; at += 250 * time.Millisecond * (1 + end/(3*time.Second)) {
		text(x(at), bottom+18, "middle", "#555", fmt.Sprint(at.Seconds()))
	}
	text((left+right)/2, height-8, "middle", "#555", "seconds since the purge began")
	for i, s := range all {
		text(left+float64(i)*110, 46, "start", s.colour, s.name)
		fmt.Fprintf(&svg, `<path fill="none" stroke="%s" stroke-width="3" stroke-linecap="round" opacity="0.7" d="`, s.colour)
		for j, point := range s.samples {
			switch {
			case !s.joined:
				fmt.Fprintf(&svg, "M%.0f %.0fh%.0f", x(point.at), y(point.took), x(point.at+point.took)-x(point.at))
			case j == 0:
				fmt.Fprintf(&svg, "M%.0f %.0f", x(point.at), y(point.took))
			default:
				fmt.Fprintf(&svg, "L%.0f %.0f", x(point.at), y(point.took))
			}
		}
		svg.WriteString(`"/>` + "\n")
	}
	svg.WriteString("</svg>\n")
	check(os.WriteFile(filepath.Join(b.charts, file), svg.Bytes(), 0o644))
}
