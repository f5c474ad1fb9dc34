// Package redis stands in for go-redis 9, which Debian 13 lacks. It has the calls that the client
// uses, and hands them to Debian's go-redis 5.
package redis

import (
	"context"
	"fmt"
	"net"
	"time"

	v5 "github.com/redis/go-redis/v9/v5"
)

type Options struct {
	Network, Addr, Password                       string
	Dialer                                        func(context.Context, string, string) (net.Conn, error)
	Protocol, MaxRetries, DialerRetries, PoolSize int
	DisableIdentity                               bool
	ReadTimeout, WriteTimeout                     time.Duration
}

type Error interface {
	error
	RedisError()
}

type replyError struct{ error }

func (replyError) RedisError() {}

func mark(err error) error {
	if fmt.Sprintf("%T", err) == "internal.RedisError" {
		return replyError{err}
	}
	return err
}

type Client struct{ *v5.Client }

func NewClient(o *Options) *Client {
	return &Client{v5.NewClient(&v5.Options{
		Dialer:       func() (net.Conn, error) { return o.Dialer(context.Background(), o.Network, o.Addr) },
		Password:     o.Password,
		MaxRetries:   max(o.MaxRetries, 0),
		PoolSize:     o.PoolSize,
		ReadTimeout:  o.ReadTimeout,
		WriteTimeout: o.WriteTimeout,
	})}
}

type Cmd = v5.Cmd

type Pipeline struct {
	client   *v5.Client
	commands []*Cmd
}

func (c *Client) Pipeline() *Pipeline { return &Pipeline{client: c.Client} }

func (p *Pipeline) Do(_ context.Context, words ...any) *Cmd {
	p.commands = append(p.commands, v5.NewCmd(words...))
	return p.commands[len(p.commands)-1]
}

func (p *Pipeline) Exec(context.Context) ([]v5.Cmder, error) {
	commands, err := p.client.Pipelined(func(pipeline *v5.Pipeline) error {
		for _, command := range p.commands {
			pipeline.Process(command)
		}
		return nil
	})
	return commands, mark(err)
}

type Message = v5.Message

type PubSub struct{ *v5.PubSub }

func (c *Client) Subscribe(context.Context) *PubSub {
	subscription, _ := c.Client.Subscribe()
	return &PubSub{subscription}
}

func (s *PubSub) Subscribe(_ context.Context, channel string) error {
	return mark(s.PubSub.Subscribe(channel))
}

func (s *PubSub) Receive(context.Context) (any, error) {
	reply, err := s.PubSub.Receive()
	return reply, mark(err)
}
