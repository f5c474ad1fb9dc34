//go:build ignore

// Sends its arguments as one command, through the go-redis that Debian has.
package main

import (
	"fmt"
	"log"
	"os"

	redis "gopkg.in/redis.v5"
)

func main() {
	// Later versions retry three times without being asked to.
	options := redis.Options{Network: "unix", Addr: os.Getenv("ATOMIK_SOCKET"), MaxRetries: 3}
	var words []interface{}
	for _, word := range os.Args[1:] {
		words = append(words, word)
	}
	command := redis.NewStatusCmd(words...)
	if err := redis.NewClient(&options).Process(command); err != nil {
		log.Fatal(err)
	}
	fmt.Println(command.Val())
}
