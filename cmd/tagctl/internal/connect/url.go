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

// parseURL fills in the target's addresses, credentials and database, and the
// options that the URL has and no flag gave.
func (t *Target) parseURL(options *Options) error {
	raw := strings.TrimSpace(options.URL)
	if raw == "" {
		return errors.New("it is empty")
	}
	scheme, rest, found := strings.Cut(raw, "://")
	if !found {
		scheme, rest = "redis", raw
		if raw[0] == '/' {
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
	rest, query, _ := strings.Cut(rest, "?")
	var hosts, database string
	if !t.unix {
		hosts, database, _ = strings.Cut(rest, "/")
	}
	p, addrs, err := t.parseQuery(query, database)
	if err != nil {
		return err
	}
	if t.unix {
		err = t.addSocket(rest)
	} else {
		err = t.addHosts(append(strings.Split(hosts, ","), addrs...))
	}
	if err != nil {
		return err
	}
	// redis-cli takes a lone word before the "@" for the password, and so do we,
	// unless the password comes from elsewhere.
	_, hasUser := p["username"]
	_, hasPassword := p["password"]
	if t.loneWord = t.loneWord && !hasPassword && options.PasswordFile == ""; t.loneWord {
		t.option.Username, t.option.Password, t.loneWord = "", t.option.Username, !hasUser
	}
	return t.apply(p, options)
}

func (t *Target) addSocket(escaped string) error {
	path, err := url.PathUnescape(escaped)
	if err != nil || !strings.HasPrefix(path, "/") {
		return errors.New("a socket is written as unix:///absolute/path")
	}
	t.option.InitAddress = []string{path}
	return nil
}

func (t *Target) addHosts(hosts []string) error {
	for _, host := range hosts {
		address, err := parseAddress(host)
		if err != nil {
			return err
		}
		t.option.InitAddress = append(t.option.InitAddress, address)
	}
	return nil
}

// cutCredentials takes "user:password@" off the front of rest.
func (t *Target) cutCredentials(rest string) (string, error) {
	at := strings.LastIndexByte(rest, '@')
	if at < 0 || t.unix && rest[0] == '/' {
		return rest, nil
	}
	user, password, hasColon := strings.Cut(rest[:at], ":")
	user, userErr := url.PathUnescape(user)
	password, passwordErr := url.PathUnescape(password)
	// After a "?", the "@" may as well belong to a parameter.
	if userErr != nil || passwordErr != nil || strings.Contains(rest[:at], "?") {
		return "", errors.New("write % as %25 and ? as %3F in a password, and @ as %40 in a parameter; or use --password-file")
	}
	t.option.Username, t.option.Password, t.loneWord = user, password, !hasColon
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
