import Atomik.Ids
import Atomik.NoGate
import Atomik.Replication
