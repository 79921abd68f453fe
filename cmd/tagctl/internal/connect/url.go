package connect

import (
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
)

// No error of this file quotes any part of a URL: in a malformed one, any part
// may be the password.

// parseURL fills in the target's addresses, credentials and database.
func (t *Target) parseURL(raw string) error {
	raw = strings.TrimSpace(raw)
	if raw == "" {
		return errors.New("it is empty")
	}
	scheme, rest, found := strings.Cut(raw, "://")
	if !found {
		scheme, rest = "redis", raw
		if path, ok := strings.CutPrefix(raw, "unix:/"); ok {
			scheme, rest = "unix", "/"+path
		} else if raw[0] == '/' {
			scheme = "unix"
		}
	}
	switch strings.ToLower(scheme) {
	case "redis", "valkey":
	case "rediss", "valkeys":
		t.useTLS = true
	case "unix":
		t.unix = true
	default:
		return errors.New("its scheme must be redis, rediss, valkey, valkeys or unix")
	}
	rest, err := t.cutCredentials(rest)
	if err != nil {
		return err
	}
	rest, rawQuery, _ := strings.Cut(rest, "?")
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return errors.New("the part after ? must be name=value pairs joined by &")
	}
	if t.unix {
		path, err := url.PathUnescape(rest)
		if err != nil || !strings.HasPrefix(path, "/") {
			return errors.New("a socket is written as unix:///absolute/path")
		}
		t.option.InitAddress = []string{path}
		return t.applyQuery(query)
	}
	hosts, database, _ := strings.Cut(rest, "/")
	for _, host := range append(strings.Split(hosts, ","), query["addr"]...) {
		address, err := parseAddress(host)
		if err != nil {
			return err
		}
		t.option.InitAddress = append(t.option.InitAddress, address)
	}
	if database != "" && !query.Has("db") {
		query.Set("db", database)
	}
	return t.applyQuery(query)
}

// cutCredentials takes "user:password@" off the front of rest.
func (t *Target) cutCredentials(rest string) (string, error) {
	at := strings.LastIndexByte(rest, '@')
	if at < 0 || t.unix && rest[0] == '/' {
		return rest, nil
	}
	user, password, _ := strings.Cut(rest[:at], ":")
	user, userErr := url.PathUnescape(user)
	password, passwordErr := url.PathUnescape(password)
	// After a "?", the "@" may as well belong to a parameter.
	if userErr != nil || passwordErr != nil || strings.Contains(rest[:at], "?") {
		return "", errors.New("write % as %25 and ? as %3F in a password, and @ as %40 in a parameter; or use --password-file")
	}
	t.option.Username, t.option.Password = user, password
	return rest[at+1:], nil
}

func parseAddress(hostPort string) (string, error) {
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(hostPort, "["), "]"), defaultPort
	}
	ip, _, _ := strings.Cut(host, "%")
	if host == "" || net.ParseIP(ip) == nil && strings.ContainsFunc(host, notInHostName) {
		return "", errors.New("it must have the form host:port or redis://user:password@host:port/db")
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return "", errors.New("its port must be a number from 1 to 65535")
	}
	return net.JoinHostPort(strings.Replace(host, "%25", "%", 1), port), nil
}

func notInHostName(r rune) bool {
	letter := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z'
	return !letter && (r < '0' || r > '9') && !strings.ContainsRune(".-_", r)
}

// applyQuery passes over parameters that it does not know, because a REDIS_URL
// is often shared with other clients.
func (t *Target) applyQuery(query url.Values) error {
	if query.Has("db") {
		db, err := strconv.ParseUint(query.Get("db"), 10, 31)
		if err != nil {
			return errors.New("its database must be a number")
		}
		t.option.SelectDB = int(db)
	}
	for name, field := range map[string]*string{
		"username": &t.option.Username, "password": &t.option.Password,
		"client_name": &t.option.ClientName, "master_set": &t.option.Sentinel.MasterSet,
	} {
		if query.Has(name) {
			*field = query.Get(name)
		}
	}
	t.option.AlwaysRESP2 = query.Get("protocol") == "2"
	if query.Has("skip_verify") {
		value := query.Get("skip_verify")
		skip, err := strconv.ParseBool(value)
		if err != nil && value != "" {
			return errors.New("skip_verify must be true or false")
		}
		t.skipVerify = skip || value == ""
	}
	return nil
}
