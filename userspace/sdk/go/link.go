package atomik

import (
	"context"
	"crypto/tls"
	"net"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// never is go-redis's word for no timeout, and for no retries.
	never = -1
	// A long call that lasted this long had a working connection.
	healthy = time.Second
)

var errChanged = &Error{
	code:    "UNREACHABLE",
	message: "another daemon answers each time, so nothing was applied: use the address of one",
}

// open makes a pool whose connections end with life. It never sends anything again by itself,
// because the caller must know whether a write is in doubt.
func (c *Client) open(life context.Context, size int, readTimeout time.Duration) *redis.Client {
	network, address := "unix", c.options.Socket
	if c.options.Addr != "" {
		network, address = "tcp", c.options.Addr
	}
	dialer := &net.Dialer{Timeout: c.options.ReplyTimeout}
	dial := dialer.DialContext
	if c.options.TLS != nil {
		dial = (&tls.Dialer{NetDialer: dialer, Config: c.options.TLS}).DialContext
	}
	return redis.NewClient(&redis.Options{
		Network: network,
		Addr:    address,
		Dialer: func(context.Context, string, string) (net.Conn, error) {
			conn, err := dial(life, network, address)
			if err != nil {
				return nil, notSent{err}
			}
			return conn, nil
		},
		Password:        c.options.Password,
		Protocol:        2,
		DisableIdentity: true,
		MaxRetries:      never,
		DialerRetries:   1,
		PoolSize:        size,
		ReadTimeout:     readTimeout,
		WriteTimeout:    c.options.ReplyTimeout,
	})
}

// exchange sends requests together, and returns the last reply or the first error.
func exchange(pool *redis.Client, requests ...[]any) (any, error) {
	ctx, pipeline := context.Background(), pool.Pipeline()
	replies := make([]*redis.Cmd, len(requests))
	for i, request := range requests {
		replies[i] = pipeline.Do(ctx, request...)
	}
	if _, err := pipeline.Exec(ctx); err != nil {
		return nil, translate(err)
	}
	return replies[len(replies)-1].Val(), nil
}

// attempt runs use, and stops waiting for it when ctx ends or the client is closed. go-redis
// itself does not notice a cancellation while it reads.
func (c *Client) attempt(ctx context.Context, use func() (any, error)) (any, error) {
	if err := c.stopped(ctx); err != nil {
		return nil, notSent{err}
	}
	var reply any
	done := make(chan error, 1)
	go func() {
		var err error
		reply, err = use()
		done <- err
	}()
	select {
	case err := <-done:
		return reply, err
	case <-ctx.Done():
	case <-c.life.Done():
	}
	return nil, c.stopped(ctx)
}

func (c *Client) stopped(ctx context.Context) error {
	if c.life.Err() != nil {
		return ErrClosed
	}
	return ctx.Err()
}

// alone makes one attempt on a connection of its own, so that it holds up no other call. The
// connection is closed afterwards, which also ends a wait that was cancelled.
func (c *Client) alone(ctx context.Context, readTimeout time.Duration, request ...any) (any, error) {
	life, end := context.WithCancel(ctx)
	defer end()
	pool := c.open(life, 1, readTimeout)
	defer pool.Close()
	return c.attempt(ctx, func() (any, error) { return exchange(pool, request) })
}

// once makes one attempt, on a connection of the pool.
func (c *Client) once(ctx context.Context, requests ...[]any) (any, error) {
	return c.attempt(ctx, func() (any, error) { return exchange(c.pool, requests...) })
}

// read sends a read until the daemon answers.
func (c *Client) read(ctx context.Context, requests ...[]any) (reply any, err error) {
	err = c.retry(ctx, false, func() (err error) {
		reply, err = c.once(ctx, requests...)
		return err
	})
	return reply, err
}

// write sends a write until the daemon answers. Once a copy may have arrived, it keeps its id.
func (c *Client) write(ctx context.Context, requests func(id ...[]any) [][]any) (reply any, err error) {
	var id []any
	inDoubt := false
	err = c.retry(ctx, false, func() (err error) {
		if !inDoubt {
			if id, err = c.nextID(ctx); err != nil {
				return err
			}
		}
		reply, err = c.once(ctx, requests(id)...)
		inDoubt = inDoubt || unanswered(err)
		if codeOf(err) == ErrUnknown.code {
			// This is another node, or the daemon has restarted.
			c.word.Store(nil)
			if !inDoubt {
				return errChanged
			}
		}
		return err
	})
	code := codeOf(err)
	settled := err == nil || code == ErrUnexpected.code || code == ErrApplied.code || code == ErrUnknown.code
	if inDoubt && !settled {
		return nil, unknownOutcome(err)
	}
	return reply, err
}

// unanswered reports whether a request that ended in err may still have been carried out.
func unanswered(err error) bool {
	code := codeOf(err)
	return err != nil && wasSent(err) && (code == "" || code == ErrClosed.code || passing(err))
}

func passing(err error) bool {
	code := codeOf(err)
	return code == ErrDisconnected.code || code == "UNREACHABLE"
}

// retry repeats attempt while the daemon cannot be reached. For a long call, the time for that
// starts anew with each outage.
func (c *Client) retry(ctx context.Context, long bool, attempt func() error) error {
	var outage time.Time
	for {
		start := time.Now()
		err := attempt()
		if !passing(err) {
			return err
		}
		wasUp := long && time.Since(start) > healthy && wasSent(err) && codeOf(err) == ErrDisconnected.code
		if outage.IsZero() || wasUp {
			outage = time.Now()
		}
		if time.Since(outage) >= c.options.RetryFor {
			return err
		}
		select {
		case <-time.After(min(time.Since(outage), 250*time.Millisecond)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
