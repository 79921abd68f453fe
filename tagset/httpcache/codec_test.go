package httpcache

import (
	"encoding/hex"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tagevict/tagevict/internal/cache/page"
)

func snapshot(t testing.TB, version string) []byte {
	text, err := os.ReadFile("../../testdata/formats/" + version + "/http-page.hex")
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
	data, key := snapshot(t, "v2"), "http:shop.example/p#T9A_wOlbWfJoNToFsY1NNxDX"
	for _, version := range []string{"v1", "v2"} {
		s.ok(s.store.Set(t.Context(), key, snapshot(t, version), 0))
		r := s.want(hit, "/p?q", "Host: shop.example", "Accept-Language: fr")
		equal(t, version, r.body+" "+r.header.Get("Content-Type")+" "+r.header.Get("Cache-Tag"), "salut text/plain product:42")
		p, err := page.Decode(snapshot(t, version))
		s.ok(err)
		equal(t, version+", written again", string(p.Encode()), string(data))
	}
	s.want(variantStored, "/p?q", "Host: shop.example")

	for size := range data {
		if _, err := (codec{&Options{TTL: time.Hour}}).Decode(data[:size]); err == nil {
			t.Errorf("read the first %d bytes as a page", size)
		}
	}
	data[0] = 3
	s.ok(s.store.Set(t.Context(), key, data, 0))
	equal(t, "another format", s.want(stored, "/p?q", "Host: shop.example").body, "rebuilt")
}

func TestAPageOfFormat1IsServedOnlyIfItWouldBeStoredNow(t *testing.T) {
	s := newSite(t, Options{TTL: noTTL}, sends("new", "Cache-Control: private"))
	for header, want := range map[string]string{
		"Cache-Control: max-age=60":                                               "old",
		"Cache-Control: public":                                                   "old",
		"Content-Type: text/plain":                                                "new",
		"Cache-Control: max-age=60|Cdn-Cache-Control: private":                    "new",
		"Cache-Control: max-age=60|Content-Security-Policy: script-src 'nonce-a'": "new",
	} {
		old := page.Page{Status: http.StatusOK, Built: time.Now(), Body: []byte("old")}
		for line := range strings.SplitSeq(header, "|") {
			name, value, _ := strings.Cut(line, ": ")
			old.Edits = append(old.Edits, page.Edit{Kind: page.Set, Name: name, Values: []string{value}})
		}
		data := old.Encode()
		data[0] = 1
		s.ok(s.store.Set(t.Context(), page.DefaultPrefix+page.Keys(&url.URL{Host: "shop.example"})[0], data, 0))
		equal(t, header, s.do(s.request(t.Context(), "/", "Host: shop.example")).body, want)
	}
}

func FuzzDecodedPageEncodesAgain(f *testing.F) {
	f.Add(snapshot(f, "v2"))
	f.Fuzz(func(t *testing.T, data []byte) {
		page, err := codec{&Options{TTL: time.Hour}}.Decode(data)
		if err != nil {
			return
		}
		encoded, _ := codec{&Options{TTL: time.Hour}}.Encode(page)
		if again, err := (codec{&Options{TTL: time.Hour}}).Decode(encoded); err != nil || string(again.(*response).Body) != string(page.(*response).Body) {
			t.Errorf("got %+v, %v", again, err)
		}
	})
}
