import Atomik.Spec

/-! # The algebra: order and grouping of deltas do not matter -/
namespace Atomik

def xorAll : List Word → Word
  | [] => 0
  | word :: rest => word ^^^ xorAll rest

/-- The XOR of the deltas for one address. This is what a shard holds. -/
def net (deltas : List Delta) (addr : Addr) : Word :=
  xorAll (deltas.map fun delta => if delta.1 = addr then delta.2 else 0)

/-- The table after it has taken in what a shard holds. -/
def Table.absorb (t : Table) (shard : Addr → Word) : Table := fun addr => (t addr).accum (shard addr)

/-- The copies that are taken if each period's deltas are followed by a checkpoint. -/
def Table.checkpoints (t : Table) : List (List Delta) → List Table
  | [] => []
  | period :: later =>
    let (copy, after) := (t.accumAll period).checkpoint
    copy :: Table.checkpoints after later

/-! ## Lemmas -/

@[simp] theorem xor_cancel (a b : Word) : a ^^^ (a ^^^ b) = b := by
  rw [← BitVec.xor_assoc]; simp

theorem xorAll_append (xs ys : List Word) : xorAll (xs ++ ys) = xorAll xs ^^^ xorAll ys := by
  induction xs <;> simp_all [xorAll, BitVec.xor_assoc]

theorem xorAll_perm {xs ys : List Word} (h : xs.Perm ys) : xorAll xs = xorAll ys := by
  induction h with
  | nil => rfl
  | cons _ _ ih => simp [xorAll, ih]
  | swap => simp only [xorAll]; ac_rfl
  | trans _ _ first second => exact first.trans second

theorem xorAll_zero {xs : List α} {f : α → Word} (h : ∀ x ∈ xs, f x = 0) : xorAll (xs.map f) = 0 := by
  induction xs <;> simp_all [xorAll]

theorem xorAll_erase {xs : List Nat} {x : Nat} (f : Nat → Word) (h : x ∈ xs) :
    xorAll (xs.map f) = f x ^^^ xorAll ((xs.erase x).map f) :=
  xorAll_perm ((List.perm_cons_erase h).map f)

theorem net_append (xs ys : List Delta) (addr : Addr) :
    net (xs ++ ys) addr = net xs addr ^^^ net ys addr := by
  simp [net, xorAll_append]

theorem net_perm {xs ys : List Delta} (h : xs.Perm ys) : net xs = net ys :=
  funext fun _ => xorAll_perm (h.map _)

@[simp] theorem Table.absorb_nil (t : Table) : t.absorb (net []) = t := by
  funext addr; simp [Table.absorb, Context.accum, net, xorAll]

theorem Table.apply_accums (t : Table) (deltas : List Delta) :
    t.apply (accums deltas) = (t.absorb (net deltas), .ok []) := by
  induction deltas generalizing t with
  | nil => simp [accums, Table.apply]
  | cons delta rest ih =>
    simp only [accums] at ih
    simp only [accums, List.map_cons, Table.apply, Action.run, ih, List.append_nil, Prod.mk.injEq,
      and_true]
    funext addr
    by_cases h : delta.1 = addr <;>
      simp [Table.absorb, update, Context.accum, net, xorAll, h, Ne.symm, BitVec.xor_assoc]

theorem Table.accumAll_eq (t : Table) (deltas : List Delta) :
    t.accumAll deltas = t.absorb (net deltas) := by
  simp [Table.accumAll, Table.apply_accums]

theorem Table.absorb_absorb (t : Table) (xs ys : List Delta) :
    (t.absorb (net xs)).absorb (net ys) = t.absorb (net (xs ++ ys)) := by
  funext addr; simp [Table.absorb, Context.accum, net_append, BitVec.xor_assoc]

/-! ## Theorems -/

/-- ACCUM is commutative and associative, 0 is its identity, and each delta is its own inverse. -/
theorem accum_laws (c : Context) (a b : Word) :
    (c.accum a).accum b = (c.accum b).accum a ∧
    (c.accum a).accum b = c.accum (a ^^^ b) ∧
    c.accum 0 = c ∧
    (c.accum a).accum a = c := by
  simp [Context.accum, BitVec.xor_assoc, BitVec.xor_comm a b]

/-- Deal any deltas, in any order, to any number of shards. Taking in the shards gives the table
that applying the deltas one by one gives. -/
theorem any_order_any_shards (t : Table) (deltas : List Delta) (shards : List (List Delta))
    (dealt : shards.flatten.Perm deltas) :
    shards.foldl (fun t shard => t.absorb (net shard)) t = t.accumAll deltas := by
  rw [Table.accumAll_eq, ← net_perm dealt]
  clear dealt
  induction shards generalizing t <;> simp_all [Table.absorb_absorb]

/-- However one writer's deltas were mixed with those of others, a rollback leaves the table as if
its last steps had never been made. -/
theorem rollback_undoes_only_mine (t : Table) (mine others mixed : List Delta) (steps : Nat)
    (h : mixed.Perm (mine ++ others)) :
    (t.accumAll mixed).rollback mine steps =
      t.accumAll (mine.take (mine.length - steps) ++ others) := by
  simp only [Table.rollback, Table.accumAll_eq, Table.absorb_absorb]
  congr 1; funext addr
  have whole := net_append (mine.take (mine.length - steps)) (mine.drop (mine.length - steps)) addr
  rw [List.take_append_drop] at whole
  simp only [net_append, net_perm h, whole]
  rw [BitVec.xor_assoc, BitVec.xor_comm (net others addr), BitVec.xor_assoc, xor_cancel]

/-- Merging a context that began clean is the same as having taken its deltas. -/
theorem merge_takes_all_deltas (t source : Table) (ours theirs : List Delta) (addr : Addr)
    (clean : (source addr).accumulator = 0) :
    (t.accumAll ours addr).merge (source.accumAll theirs addr) = t.accumAll (ours ++ theirs) addr := by
  simp [Table.accumAll_eq, Table.absorb, Context.merge, Context.accum, clean, net_append,
    BitVec.xor_assoc]

/-- The accumulators of the `n`th checkpoint hold the deltas of the `n`th period and no others.
Its references hold those of all earlier periods. -/
theorem each_delta_in_one_checkpoint (t : Table) (periods : List (List Delta))
    (clean : ∀ addr, (t addr).accumulator = 0) (n : Nat) (h : n < periods.length) :
    (t.checkpoints periods)[n]? = some fun addr =>
      { reference := (t.accumAll (periods.take n).flatten addr).state
        accumulator := net periods[n] addr } := by
  induction periods generalizing t n with
  | nil => simp at h
  | cons period later ih =>
    cases n with
    | zero =>
      simp only [Table.checkpoints, Table.checkpoint, List.getElem?_cons_zero, Option.some.injEq]
      funext addr
      simp [Table.accumAll_eq, Table.absorb, Context.accum, Context.state, clean, net, xorAll]
    | succ n =>
      simp only [Table.checkpoints, Table.checkpoint, List.getElem?_cons_succ]
      rw [ih _ (fun _ => rfl) n (by simpa using h)]
      simp [Table.accumAll_eq, Table.absorb, Context.accum, Context.state, Context.clean, clean,
        net_append, BitVec.xor_assoc]

end Atomik
