package display

import (
	"encoding/json"
	"testing"
)

func TestNamesCannotCommandATerminal(t *testing.T) {
	for name, want := range map[string]string{
		"product:42":    "product:42",
		`a b\n 商品`:      `a b\n 商品`,
		"a\nb":          `"a\nb"`,
		"\x1b[2J":       `"\x1b[2J"`,
		"a\u009b\u202e": `"a\u009b\u202e"`,
		"\xff":          `"\xff"`,
		"a ":            `"a "`,
		`"a\nb"`:        `"\"a\\nb\""`,
	} {
		if got := Name(name); got != want {
			t.Errorf("Name(%q) = %s, want %s", name, got, want)
		}
	}
	if got := Text("a\tb\n\r\x1b\ufffd"); got != "a\tb\n\\r\\x1b\ufffd" {
		t.Errorf("Text gave %q", got)
	}
}

func TestNoTwoNamesShareAJSONForm(t *testing.T) {
	for name, want := range map[string]string{"é": "é", "\xff": "base64:/w==", "base64:/w==": "base64:YmFzZTY0Oi93PT0="} {
		if got := JSONName(name); got != want {
			t.Errorf("JSONName(%q) = %q, want %q", name, got, want)
		}
	}
}

func TestSafeJSONKeepsItsMeaning(t *testing.T) {
	const text = "é\x7f\u009b\U000e0001"
	safe := SafeJSON(`"` + text + `"`)
	var back string
	if err := json.Unmarshal([]byte(safe), &back); err != nil || back != text || safe != `"é\u007f\u009b\udb40\udc01"` {
		t.Errorf("got %s, which reads as %q, %v", safe, back, err)
	}
}

func TestWidthCountsColumns(t *testing.T) {
	if got := Width("a商e\u0301"); got != 4 {
		t.Errorf("got %d, want 4", got)
	}
}

func TestBytesChoosesAUnit(t *testing.T) {
	for n, want := range map[int64]string{0: "0 B", 1023: "1023 B", 1536: "1.5 KiB", 1<<20 - 1: "1.0 MiB", 1 << 62: "4.0 EiB"} {
		if got := Bytes(n); got != want {
			t.Errorf("Bytes(%d) = %q, want %q", n, got, want)
		}
	}
}
