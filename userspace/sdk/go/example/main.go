// Knows when all tasks are done: each task's id goes in when it is issued, and again when it ends.
// It needs a daemon at ATOMIK_SOCKET.
package main

import (
	"context"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"time"

	"atomik.internal/atomik"
)

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	client, err := atomik.Dial(ctx, atomik.Options{})
	check(err)
	defer client.Close()
	table := client.Table(fmt.Sprint("completion-", os.Getpid()))
	check(table.Ensure(ctx, 1))

	var tasks []atomik.Op
	for range 8 {
		tasks = append(tasks, atomik.Accum(0, rand.Uint64()))
	}
	_, err = table.Apply(ctx, tasks...)
	check(err)

	done := make(chan error)
	for number, task := range tasks {
		go func() {
			fmt.Println("did task", number)
			done <- table.Accum(ctx, 0, task.Value)
		}()
	}

	_, err = table.Wait(ctx, 0, atomik.Equals(0))
	check(err)
	fmt.Println("all done")
	for range tasks {
		check(<-done)
	}
	check(table.Remove(ctx))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
