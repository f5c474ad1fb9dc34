import Atomik.Engine

/-!
# With the gate, every history is linearizable

The engine is followed by an ideal table, which holds the base XOR all shards. A fast write acts
when it writes its shard, a READ from a loan when it reads, and any other call when it runs on the
base. The gate keeps each visited word empty until then, so the base alone is exact for that call.
-/
namespace Atomik

/-- A batch does not notice deltas that are held back at other addresses. -/
theorem Table.apply_absorb (t : Table) (held : Addr → Word) (batch : Batch)
    (h : ∀ op ∈ batch, held op.1 = 0) :
    (t.absorb held).apply batch = ((t.apply batch).1.absorb held, (t.apply batch).2) := by
  induction batch generalizing t with
  | nil => rfl
  | cons op rest ih =>
    obtain ⟨addr, action⟩ := op
    have zero : held addr = 0 := h _ List.mem_cons_self
    have same : t.absorb held addr = t addr := by simp [Table.absorb, Context.accum, zero]
    have moved (c) : update (t.absorb held) addr c = Table.absorb (update t addr c) held := by
      funext a; by_cases e : a = addr <;> simp [update, Table.absorb, Context.accum, e, zero]
    simp only [Table.apply, same]
    split
    · rfl
    · rename_i c _ _
      rw [moved, ih _ fun op m => h op (List.mem_cons_of_mem _ m)]
      rcases Table.apply (update t addr c) rest with ⟨_, _ | _⟩ <;> rfl

theorem Table.apply_read (t : Table) (addr : Addr) :
    t.apply [(addr, .read)] = (t, .ok [(t addr).state]) := by
  have same : update t addr (t addr) = t := by funext a; unfold update; split <;> simp_all
  simp [Table.apply, Action.run, same]

def Phase.usesBase : Phase → Bool
  | .locked .. | .freezing .. => true
  | _ => false

def Phase.status : Phase → Status
  | .idle => .idle
  | .called batch | .locked batch | .freezing batch _ => .called batch
  | .writing _ deltas _ => .called (accums deltas)
  | .applied reply | .returning reply => .acted reply

namespace Engine

/-- What the shards hold for an address. -/
def pending (seats : List Cpu) (shard : Cpu → Addr → Word) (addr : Addr) : Word :=
  xorAll (seats.map (shard · addr))

theorem pending_outside {seats cpu} (shard words) (h : cpu ∉ seats) :
    pending seats (update shard cpu words) = pending seats shard := by
  funext addr; unfold pending; congr 1
  exact List.map_congr_left (fun _ m => by rw [update, if_neg fun e : _ = cpu => h (e ▸ m)])

theorem pending_erase {seats cpu} (shard addr) (h : cpu ∈ seats) :
    pending seats shard addr = shard cpu addr ^^^ pending (seats.erase cpu) shard addr :=
  xorAll_erase _ h

theorem pending_update {seats cpu} (shard words addr) (h : cpu ∈ seats) (once : seats.Nodup) :
    pending seats (update shard cpu words) addr = words addr ^^^ pending (seats.erase cpu) shard addr := by
  rw [pending_erase _ _ h, pending_outside _ _ once.not_mem_erase]; simp [update]

theorem pending_only {seats cpu} (shard addr) (only : ∀ other ∈ seats, other = cpu) (once : seats.Nodup) :
    pending seats shard addr = if cpu ∈ seats then shard cpu addr else 0 := by
  rcases seats with _ | ⟨first, _ | ⟨second, _⟩⟩ <;> simp_all [pending, xorAll]

structure Invariant (s : Engine) : Prop where
  seatsOnce : s.seats.Nodup
  oneHolder : ∀ t u, (s.phase t).holdsMutex → (s.phase u).holdsMutex → t = u
  seated : ∀ t cpu deltas passed, s.phase t = .writing cpu deltas passed → cpu ∈ s.seats
  gateUp : ∀ t batch visited, s.phase t = .freezing batch visited → ∀ op ∈ batch, s.gate op.1
  /-- A word that has been visited is still empty, -/
  empty : ∀ t batch visited, s.phase t = .freezing batch visited →
    ∀ op ∈ batch, ∀ cpu, (cpu, op.1) ∈ visited → s.shard cpu op.1 = 0
  /-- and no writer is about to fill it. -/
  stopped : ∀ t batch visited, s.phase t = .freezing batch visited →
    ∀ u cpu deltas passed, s.phase u = .writing cpu deltas passed →
    ∀ op ∈ batch, (cpu, op.1) ∈ visited → op.1 ∉ passed
  /-- While a loan is out, the base is as it was lent, and only the borrower can have a shard. -/
  lent : ∀ cpu contexts, s.loan = some (cpu, contexts) → contexts = s.base ∧ ∀ other ∈ s.seats, other = cpu
  recalled : ∀ t, (s.phase t).usesBase → s.loan = none

theorem net_untouched {deltas : List Delta} {passed : List Addr} {addr : Addr}
    (all : ∀ delta ∈ deltas, delta.1 ∈ passed) (h : addr ∉ passed) : net deltas addr = 0 :=
  xorAll_zero (by grind)

theorem Invariant.step {s next : Engine} (inv : Invariant s) (step : Step true s next) :
    Invariant next := by
  obtain ⟨seatsOnce, oneHolder, seated, gateUp, empty, stopped, lent, recalled⟩ := inv
  have alone : ∀ u batch visited, s.phase u = .freezing batch visited → (s.phase u).holdsMutex := by
    intro _ _ _ h; rw [h]; rfl
  constructor
  case lent =>
    have home {t p} (h : s.phase t = p) (uses : p.usesBase) := recalled t (h ▸ uses)
    cases step with
    | lockMutex | addShard => nofun
    | writeBase _ _ h | visit _ _ _ _ _ h | run _ _ _ h => simp [home h rfl]
    | lend _ _ _ _ only => rintro _ _ ⟨⟩; exact ⟨rfl, only⟩
    | freeShard =>
      exact fun _ _ h => ⟨(lent _ _ h).1, fun c m => (lent _ _ h).2 c (List.mem_of_mem_erase m)⟩
    | _ => exact lent
  case recalled =>
    clear seated gateUp empty stopped lent alone
    cases step with
    | lend t _ _ h =>
      intro u (uses : (s.phase u).usesBase)
      have holds : (s.phase u).holdsMutex := by
        cases e : s.phase u <;> simp [e, Phase.usesBase, Phase.holdsMutex] at uses ⊢
      obtain rfl := oneHolder t u (by rw [h]; rfl) holds
      simp [h, Phase.usesBase] at uses
    | _ => clear oneHolder; grind [update, Phase.usesBase]
  all_goals clear lent recalled
  case seatsOnce =>
    cases step with
    | addShard _ _ new => exact List.nodup_cons.2 ⟨new, seatsOnce⟩
    | freeShard => exact seatsOnce.erase _
    | _ => exact seatsOnce
  case oneHolder =>
    clear seated gateUp empty stopped
    cases step <;> simp only [update, mutexFree] at * <;> grind [Phase.holdsMutex]
  case seated =>
    clear oneHolder gateUp empty stopped
    cases step <;> simp only [update, cpuFree] at * <;> grind
  case gateUp =>
    clear seated empty stopped
    cases step <;> simp only [update] at * <;> grind [Phase.holdsMutex]
  case empty =>
    clear seated gateUp oneHolder
    intro u batch visited freezing op m c seen
    have kept (h : s.phase u = .freezing batch visited) := empty u _ _ h op m c seen
    cases step with
    | writeShard t cpu deltas passed writing all =>
      replace freezing : s.phase u = .freezing batch visited := by grind [update]
      by_cases e : c = cpu
      · subst e
        simp [update, kept freezing,
          net_untouched all (stopped u _ _ freezing t _ _ _ writing op m seen)]
      · simpa [update, e] using kept freezing
    | visit t _ earlier cpu addr h =>
      by_cases e : c = cpu ∧ op.1 = addr
      · simp [update, e]
      · have zero : s.shard c op.1 = 0 := by
          by_cases same : u = t
          · obtain ⟨rfl, rfl⟩ : _ ∧ _ := by simpa [update, same] using freezing
            exact empty t _ _ h op m c (by simpa [e] using seen)
          · exact kept (by simpa [update, same] using freezing)
        by_cases c = cpu <;> simp_all [update]
    | addShard _ free => simpa [free u] using alone u _ _ freezing
    | _ => exact kept (by clear empty stopped kept; grind [update])
  case stopped =>
    clear seated empty oneHolder
    cases step <;> simp only [update, cpuFree] at * <;> grind

/-- The ideal table has had the same history, and holds the base XOR all shards. -/
def Followed (start : Table) (s : Engine) : Prop :=
  Ideal start s.history (s.base.absorb (pending s.seats s.shard)) (Phase.status ∘ s.phase)

theorem status_update (phase : Thread → Phase) (t p) :
    Phase.status ∘ update phase t p = update (Phase.status ∘ phase) t p.status := by
  funext u; simp only [update, Function.comp]; split <;> rfl

theorem status_same {phase : Thread → Phase} {t} {old p : Phase} (h : phase t = old)
    (same : p.status = old.status) : Phase.status ∘ update phase t p = Phase.status ∘ phase := by
  funext u; simp only [update, Function.comp]; split <;> simp_all

theorem Followed.step {start} {s next : Engine} (ideal : Followed start s) (inv : Invariant s)
    (step : Step true s next) : Followed start next := by
  unfold Followed at *
  cases step with dsimp only
  | call t _ h => rw [status_update]; exact ideal.call (congrArg Phase.status h)
  | ret t _ h => rw [status_update]; exact ideal.ret (congrArg Phase.status h)
  | lockCpu _ _ _ h | passGate _ _ _ _ _ h | turnBack _ _ _ _ h | lockMutex _ _ h
  | raiseGate _ _ _ h | unlockMutex _ _ h => rwa [status_same h (by rfl)]
  | lowerGate | lend => exact ideal
  | readLoan t cpu addr _ h loan =>
    obtain ⟨rfl, only⟩ := inv.lent _ _ loan
    have acted := ideal.act (batch := [(addr, .read)]) (congrArg Phase.status h)
    rw [Table.apply_read] at acted
    rw [status_update, ← pending_only _ _ only inv.seatsOnce]
    simpa [Table.absorb, Context.accum, Context.state, BitVec.xor_assoc, Phase.status] using acted
  | writeShard t cpu deltas _ h =>
    have acted := ideal.act (batch := accums deltas) (congrArg Phase.status h)
    rw [Table.apply_accums] at acted
    rw [status_update]
    refine cast (congrArg (Ideal _ _ · _) (funext fun addr => ?_)) acted
    have seat := inv.seated _ _ _ _ h
    simp only [Table.absorb, Context.accum, pending_update _ _ _ seat inv.seatsOnce,
      pending_erase s.shard addr seat]
    congr 1; ac_rfl
  | writeBase t deltas h =>
    have acted := ideal.act (batch := accums deltas) (congrArg Phase.status h)
    rw [Table.apply_accums] at acted
    rw [status_update, Table.accumAll_eq]
    refine cast (congrArg (Ideal _ _ · _) (funext fun addr => ?_)) acted
    simp only [Table.absorb, Context.accum]
    congr 1; ac_rfl
  | visit t _ _ cpu addr h seat =>
    rw [status_same h (by rfl)]
    refine cast (congrArg (Ideal _ _ · _) (funext fun a => ?_)) ideal
    simp only [Table.absorb, pending_update _ _ _ seat inv.seatsOnce, pending_erase s.shard a seat]
    by_cases e : a = addr <;> simp [update, Context.accum, e, BitVec.xor_assoc]
  | run t batch _ h all =>
    have acted := ideal.act (batch := batch) (congrArg Phase.status h)
    rw [Table.apply_absorb] at acted
    · rw [status_update]; exact acted
    · exact fun op m => xorAll_zero fun cpu seat => inv.empty _ _ _ h op m cpu (all cpu seat op m)
  | addShard cpu _ new =>
    refine cast (congrArg (fun p => Ideal _ _ (s.base.absorb p) _) (funext fun a => ?_)) ideal
    rw [pending_erase (seats := cpu :: _) _ _ List.mem_cons_self, List.erase_cons_head,
      pending_outside _ _ new]
    simp [update]
  | freeShard cpu seat _ zero =>
    refine cast (congrArg (fun p => Ideal _ _ (s.base.absorb p) _) (funext fun a => ?_)) ideal
    simp [pending_erase s.shard a seat, zero]

end Engine

/-- With any number of threads and CPUs, and under any interleaving of their steps, ACCUM, READ and
every batch are linearizable. -/
theorem linearizable_with_gate (start : Table) (s : Engine) (run : Engine.Reachable true start s) :
    Linearizable start s.history := by
  suffices s.Invariant ∧ s.Followed start from ⟨_, _, this.2⟩
  induction run with
  | new =>
    refine ⟨by constructor <;> simp [Engine.new, Phase.holdsMutex], ?_⟩
    exact cast (congrArg (Ideal _ _ · _) (Table.absorb_nil start).symm) .start
  | step _ step ih => exact ⟨ih.1.step step, ih.2.step ih.1 step⟩

end Atomik
