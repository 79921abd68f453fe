package webhook_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/tagevict/tagevict/purge"
	"github.com/tagevict/tagevict/purge/webhook"
)

func Example() {
	// A store, a purge.Purger or a purge.Stream goes here.
	target := purge.TargetFunc(func(_ context.Context, tags ...string) (int, error) {
		fmt.Println("purge", tags)
		return 5, nil
	})
	hook, err := webhook.New(webhook.Options{
		Token:  "secret",
		Target: target,
		Rules:  webhook.Rules{"products": {"product:{id}", "category:{category_id}"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("/api/hooks/cache", hook)

	request := httptest.NewRequest("POST", "/api/hooks/cache", strings.NewReader(`{
		"type": "UPDATE", "schema": "public", "table": "products",
		"record": {"id": 42, "category_id": 8}, "old_record": {"id": 42, "category_id": 7}}`))
	request.Header.Set("Authorization", "Bearer secret")
	response := httptest.NewRecorder()
	mux.ServeHTTP(response, request)
	fmt.Println(response.Code, response.Body)
	// Output:
	// purge [category:7 category:8 product:42]
	// 200 {"tags":3,"deleted":5}
}
