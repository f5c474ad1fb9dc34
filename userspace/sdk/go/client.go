// Package atomik is a typed client of the daemon atomikd, which keeps tables of 64-bit values
// that many processes update at once.
//
// Each write carries an id, so one that is sent again after a lost reply is still applied once.
// Any number of goroutines may share a client and its tables.
package atomik

import (
	"cmp"
	"context"
	"crypto/tls"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const poolSize = 16

// Options say where the daemon is. The zero value uses the socket in ATOMIK_SOCKET.
type Options struct {
	// Socket is the daemon's Unix socket.
	Socket string
	// Addr is the daemon's --listen address, as host:port, in place of a socket.
	Addr     string
	Password string
	TLS      *tls.Config
	// ReplyTimeout is the time after which a reply counts as lost: 5 seconds by default.
	ReplyTimeout time.Duration
	// RetryFor is how long a call is tried again: 10 seconds by default, and not at all if negative.
	RetryFor time.Duration
}

// Client is the tables of one daemon.
type Client struct {
	options Options
	pool    *redis.Client
	life    context.Context
	end     context.CancelFunc
	seq     atomic.Int64
	// word is from the daemon, so that no other node takes its writes for new.
	word atomic.Pointer[any]
}

// Dial connects to the daemon, and fails at once if it is not there.
func Dial(ctx context.Context, options Options) (*Client, error) {
	if options.Addr == "" {
		options.Socket = cmp.Or(options.Socket, os.Getenv("ATOMIK_SOCKET"))
	}
	if (options.Addr == "") == (options.Socket == "") {
		return nil, refusal("give either Socket or Addr, or set ATOMIK_SOCKET")
	}
	options.ReplyTimeout = cmp.Or(max(options.ReplyTimeout, 0), 5*time.Second)
	options.RetryFor = cmp.Or(options.RetryFor, 10*time.Second)
	c := &Client{options: options}
	c.life, c.end = context.WithCancel(context.Background())
	c.pool = c.open(c.life, poolSize, options.ReplyTimeout)
	if _, err := c.once(ctx, []any{"PING"}); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close ends every connection, and with them the calls that are under way.
func (c *Client) Close() error {
	c.end()
	return c.pool.Close()
}

// Table returns the table of this name, which need not exist yet.
func (c *Client) Table(name string) *Table {
	table := &Table{client: c, name: name}
	if !validName.MatchString(name) {
		table.invalid = refusal("%q is not a table's name: use 1 to 63 letters, digits and ._-", name)
	}
	return table
}

// Sync waits until all earlier writes are on disk and in NATS, where those are in use.
func (c *Client) Sync(ctx context.Context) error {
	return c.retry(ctx, false, func() error {
		_, err := c.alone(ctx, never, "SYNC")
		return err
	})
}

// TableInfo describes a table.
type TableInfo struct {
	Name       string
	Contexts   uint32
	Mode       os.FileMode
	UID, GID   uint32
	Replicated bool
	// Problem is why it cannot be replicated or saved, or else empty.
	Problem string
}

// List describes all tables.
func (c *Client) List(ctx context.Context) ([]TableInfo, error) {
	reply, err := c.read(ctx, []any{"LIST"})
	var tables []TableInfo
	for _, table := range items(reply) {
		fields := map[string]string{}
		for words := items(table); len(words) >= 2; words = words[2:] {
			key, _ := words[0].(string)
			fields[key], _ = words[1].(string)
		}
		number := func(key string, base int) uint32 {
			value, bad := strconv.ParseUint(fields[key], base, 32)
			err = cmp.Or(err, bad)
			return uint32(value)
		}
		tables = append(tables, TableInfo{
			Name:       fields["name"],
			Contexts:   number("contexts", 10),
			Mode:       os.FileMode(number("mode", 8)),
			UID:        number("uid", 10),
			GID:        number("gid", 10),
			Replicated: fields["replicated"] == "1",
			Problem:    fields["problem"],
		})
	}
	return tables, err
}

// nextID gives a seq that rises and keeps up with the clock, as the daemon wants.
func (c *Client) nextID(ctx context.Context) ([]any, error) {
	word := c.word.Load()
	if word == nil {
		reply, err := c.once(ctx, []any{"NEWCLIENT"})
		if err != nil {
			return nil, err
		}
		word = &reply
		c.word.Store(word)
	}
	for {
		last := c.seq.Load()
		if next := max(last+1, time.Now().UnixNano()); c.seq.CompareAndSwap(last, next) {
			return []any{"ID", *word, next}, nil
		}
	}
}

func items(reply any) []any {
	list, _ := reply.([]any)
	return list
}
