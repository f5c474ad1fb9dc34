package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"reflect"
	"strconv"
	"strings"
	"time"

	"atomik.internal/atomik"
	flowmeter "atomik.internal/edge-pump-flow-meter"
)

var ctx = context.Background()

var fields = map[string]flowmeter.Field{
	"alarms": flowmeter.FieldAlarms, "pulses": flowmeter.FieldPulses, "rate": flowmeter.FieldRate,
	"samples": flowmeter.FieldSamples, "serial": flowmeter.FieldSerial,
}

// words gives the parts of a number or of an array, from the least significant.
func words(value reflect.Value) (parts []reflect.Value) {
	if value.Kind() != reflect.Array {
		return []reflect.Value{value}
	}
	for i := range value.Len() {
		parts = append(parts, value.Index(i))
	}
	return parts
}

// answer finds the method by its name, since the two kinds of object have different signatures.
func answer(meter any, verb, field, text string) (string, error) {
	title := func(word string) string { return strings.ToUpper(word[:1]) + word[1:] }
	name := strings.TrimSuffix(title(verb)+title(field), "-")
	if verb == "zero" {
		name = "IsAccumulatorZero"
	}
	method := reflect.ValueOf(meter).MethodByName(name)
	var in []reflect.Value
	_, shared := meter.(*flowmeter.SharedFlowMeter)
	if shared {
		in = append(in, reflect.ValueOf(ctx))
	}
	switch {
	case verb == "zero" && field != "-":
		in = append(in, reflect.ValueOf(fields[field]))
	case verb == "rollback":
		steps, _ := strconv.Atoi(text)
		in = append(in, reflect.ValueOf(steps))
	case text != "":
		value := reflect.New(method.Type().In(len(in))).Elem()
		for i, part := range words(value) {
			word, _ := strconv.ParseUint(text[48-16*i:][:16], 16, 64)
			part.SetUint(word)
		}
		in = append(in, value)
	}
	out := method.Call(in)
	if shared && !out[len(out)-1].IsNil() {
		return "", out[len(out)-1].Interface().(error)
	}
	switch verb {
	case "load", "accumulate":
		return "ok", nil
	case "rollback":
		return fmt.Sprint(out[0]), nil
	case "zero":
		return map[bool]string{true: "1", false: "0"}[out[0].Bool()], nil
	}
	state := ""
	for _, part := range words(out[0]) {
		state = fmt.Sprintf("%016x%s", part.Uint(), state)
	}
	return fmt.Sprintf("%064s", state), nil
}

func main() {
	options := atomik.Options{ReplyTimeout: 500 * time.Millisecond, RetryFor: time.Minute}
	client, err := atomik.Dial(ctx, options)
	// The first reply may be lost too.
	for tries := 0; err != nil && tries < 20; tries++ {
		client, err = atomik.Dial(ctx, options)
	}
	if err != nil {
		log.Fatal(err)
	}
	var meter any
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		line, reply, err := append(strings.Fields(lines.Text()), ""), "ok", error(nil)
		switch line[0] {
		case "private":
			meter = flowmeter.New()
		case "bind":
			meter, err = flowmeter.Bind(ctx, client.Table(line[1]))
		default:
			reply, err = answer(meter, line[0], line[1], line[2])
		}
		switch {
		case errors.Is(err, flowmeter.ErrOtherLayout):
			reply = "layout"
		case errors.Is(err, flowmeter.ErrOverwritten):
			reply = "overwritten"
		case err != nil:
			reply = "error " + err.Error()
		}
		fmt.Println(reply)
	}
}
