package httpcache

import (
	"encoding/hex"
	"os"
	"strings"
	"testing"
)

func snapshot(t testing.TB) []byte {
	text, err := os.ReadFile("../../testdata/formats/v1/http-page.hex")
	if err != nil {
		t.Fatal(err)
	}
	var digits string
	for line := range strings.Lines(string(text)) {
		line, _, _ = strings.Cut(line, "#")
		digits += strings.Join(strings.Fields(line), "")
	}
	data, err := hex.DecodeString(digits)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestStoredFormatOpens(t *testing.T) {
	s := newSite(t, Options{ForwardTags: CacheTag}, sends("rebuilt"))
	data, key := snapshot(t), "http:shop.example/p#T9A_wOlbWfJoNToFsY1NNxDX"
	s.ok(s.store.Set(t.Context(), key, data, 0))
	r := s.want(hit, "/p?q", "Host: shop.example", "Accept-Language: fr")
	equal(t, "response", r.body+" "+r.header.Get("Content-Type")+" "+r.header.Get("Cache-Tag"), "salut text/plain product:42")
	s.want(variantStored, "/p?q", "Host: shop.example")

	for size := range data {
		if _, err := (codec{}).Decode(data[:size]); err == nil {
			t.Errorf("read the first %d bytes as a page", size)
		}
	}
	data[0]++
	s.ok(s.store.Set(t.Context(), key, data, 0))
	equal(t, "another format", s.want(stored, "/p?q", "Host: shop.example").body, "rebuilt")
}

func FuzzDecodedPageEncodesAgain(f *testing.F) {
	f.Add(snapshot(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		page, err := codec{}.Decode(data)
		if err != nil {
			return
		}
		encoded, _ := codec{}.Encode(page)
		if again, err := (codec{}).Decode(encoded); err != nil || string(again.Body) != string(page.Body) {
			t.Errorf("got %+v, %v", again, err)
		}
	})
}
