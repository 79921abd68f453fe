package main

import (
	"context"
	"errors"
	"html/template"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/tagevict/tagevict"
)

type shop struct {
	db       database
	products *tagevict.Cache[product]
}

func (s *shop) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		s.show(w, r, "Featured", featured...)
	})
	mux.HandleFunc("GET /categories/{name}", func(w http.ResponseWriter, r *http.Request) {
		name := r.PathValue("name")
		ids, err := s.db.inCategory(r.Context(), name)
		if err != nil {
			fail(w, r, err)
			return
		}
		s.show(w, r, "Category: "+name, ids...)
	})
	mux.HandleFunc("GET /products/{id}", func(w http.ResponseWriter, r *http.Request) {
		s.show(w, r, "Product", r.PathValue("id"))
	})
	mux.HandleFunc("POST /products/{id}/price", s.setPrice)
	return mux
}

// product gets its tags from the read that loads it. So does every page that calls it.
func (s *shop) product(ctx context.Context, id string) (product, error) {
	return s.products.GetOrLoad(ctx, id, func(ctx context.Context, _ *tagevict.Fill) (product, error) {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		return s.db.product(ctx, id)
	})
}

func (s *shop) show(w http.ResponseWriter, r *http.Request, title string, ids ...string) {
	if len(ids) == 0 {
		http.NotFound(w, r)
		return
	}
	page := view{Title: title}
	for _, id := range ids {
		p, err := s.product(r.Context(), id)
		if err != nil {
			fail(w, r, err)
			return
		}
		page.Products = append(page.Products, p)
	}
	// No purge reaches a browser, so it must ask each time. It mostly gets a 304.
	w.Header().Set("Cache-Control", "max-age=0, s-maxage=3600")
	if err := layout.Execute(w, page); err != nil {
		panic(http.ErrAbortHandler) // half a page must not be cached
	}
}

func (s *shop) setPrice(w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	cents, err := strconv.ParseInt(r.FormValue("cents"), 10, 64)
	if err != nil || cents < 0 {
		http.Error(w, "cents must be a whole number, 0 or more", http.StatusBadRequest)
		return
	}
	// The purge must follow the change even if the client leaves in between.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), 10*time.Second)
	defer cancel()
	if err := s.db.setPrice(ctx, id, cents); err != nil {
		fail(w, r, err)
		return
	}
	http.Redirect(w, r, "/products/"+id, http.StatusSeeOther)
}

func fail(w http.ResponseWriter, r *http.Request, err error) {
	if errors.Is(err, errNoRow) || errors.Is(err, tagevict.ErrInvalid) { // an ID too long for a key
		http.NotFound(w, r)
		return
	}
	slog.ErrorContext(r.Context(), "request failed", "path", r.URL.Path, "error", err)
	http.Error(w, "please try again", http.StatusServiceUnavailable)
}

type view struct {
	Title    string
	Products []product
}

var layout = template.Must(template.New("page").Parse(`<!DOCTYPE html>
<html lang="en">
<title>{{.Title}}</title>
<a href="/">Shop</a>
<h1>{{.Title}}</h1>
{{- range .Products}}
<form method="post" action="/products/{{.ID}}/price">
  <a href="/products/{{.ID}}">{{.Name}}</a> in <a href="/categories/{{.Category}}">{{.Category}}</a>: {{.Price}}
  <label>New price in cents <input name="cents" type="number" min="0" required></label> <button>Change</button>
</form>
{{- end}}
`))
