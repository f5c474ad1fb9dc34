import Atomik.Ids
import Atomik.Replication

/-!
Runs the specification. Each line of input is a word and some numbers, and gets one line in reply.
`src/main.rs` writes the lines, and compares the replies with those of the real code.
-/
open Atomik

structure World where
  size : Nat := 0
  contexts : Array Context := #[]
  /-- The deltas that can be rolled back. -/
  mine : List Delta := []
  parts : Array Part := #[]
  memory : Memory := {}
  /-- The senders by their last write, the latest first. -/
  senders : List Nat := []

def World.table (w : World) : Table := fun addr => w.contexts.getD addr (.clean 0)

def World.ledger (w : World) : Ledger := fun origin => w.parts.getD origin {}

/-- Tables and ledgers are functions, so each step's result is written out before the next. -/
def World.store (w : World) (t : Table) : World := { w with contexts := (Array.range w.size).map t }

def word (n : Nat) : Word := .ofNat 64 n

def batch : List Nat → Option Batch
  | [] => some []
  | code :: addr :: n :: rest => do
    let v := word n
    let actions : List Action :=
      [.load v, .accum v, .read, .swap, .accumulator, .exchange v, .expect v, .setReference v]
    return (addr, ← actions[code]?) :: (← batch rest)
  | _ => none

def entries : List Nat → List (Addr × Word)
  | addr :: n :: rest => (addr, word n) :: entries rest
  | _ => []

def ok (numbers : List Nat) : String := " ".intercalate ("ok" :: numbers.map toString)

def halves (size : Nat) (t : Table) : String :=
  ok ((List.range size).flatMap fun addr => [(t addr).reference.toNat, (t addr).accumulator.toNat])

/-- The daemon's choice of what to forget: the oldest write and the oldest sender, past these limits. -/
def World.forget (w : World) (writes senders : Nat) : World :=
  let old := (w.memory.history.drop writes).map Happening.forgetWrite ++
    (w.senders.drop senders).map Happening.forgetSender
  { w with memory := old.foldl Memory.step w.memory, senders := w.senders.take senders }

def World.answer (w : World) : String → List Nat → Option (World × String)
  | "new", [size] => some ({ size }, ok [])
  | "batch", numbers => do
    let (after, reply) := w.table.apply (← batch numbers)
    return (w.store after, match reply with
      | .ok results => ok (results.map (·.toNat))
      | .unexpected index found => s!"unexpected {index} {found.toNat}")
  | "step", [addr, n] =>
    some ({ w.store (w.table.accumAll [(addr, word n)]) with mine := w.mine ++ [(addr, word n)] }, ok [])
  | "rollback", [steps] =>
    some ({ w.store (w.table.rollback w.mine steps) with mine := w.mine.take (w.mine.length - steps) }, ok [])
  | "merge", [addr, source] =>
    some (w.store (update w.table addr ((w.table addr).merge (w.table source))), ok [])
  | "snapshot", [] => some (w, halves w.size w.table)
  | "checkpoint", [] =>
    let (copy, after) := w.table.checkpoint
    some (w.store after, halves w.size copy)
  | "message", origin :: epoch :: whole :: base :: rest =>
    let origins := List.range (max w.parts.size (origin + 1))
    let ledger := w.ledger.merge ⟨origin, epoch, whole = 1, base, entries rest⟩
    let w := { w with parts := (origins.map ledger).toArray }
    let sums := (List.range w.size).map fun addr => (w.ledger.sum origins addr).toNat
    some (w, ok ((w.ledger origin).latest :: sums))
  | "write", [sender, seq, writes, senders] =>
    match w.memory.judge ⟨sender, seq⟩ with
    | .known => some (w, "known")
    | .tooOld => some (w, "old")
    | .new =>
      let w := { w with memory := w.memory.step (.write ⟨sender, seq⟩)
                        senders := sender :: w.senders.erase sender }
      some (w.forget writes senders, "new")
  | _, _ => none

def main : IO Unit := do
  let (input, output) := (← IO.getStdin, ← IO.getStdout)
  let mut world : World := {}
  repeat
    let line ← input.getLine
    if line.isEmpty then break
    let words := line.trimAscii.toString.splitOn " "
    let some (next, reply) := (words.tail.mapM String.toNat?).bind (world.answer words.head!)
      | throw (.userError s!"cannot read this line: {line}")
    world := next
    output.putStrLn reply
