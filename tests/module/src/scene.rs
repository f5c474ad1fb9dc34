//! One of everything that the module keeps, and a valid call of each kind to make on it.

use crate::{
    board::{self, Board},
    calls::{self, Id, Lane, Named},
    machine::adopt,
    model::clean,
    ring::Ring,
};
use atomik_testkit::{
    memory::Pages,
    raw::{creation, ioctl, ioctl_at, name, op, Device},
    uapi::*,
};
use nix::{
    errno::Errno,
    fcntl::{open, OFlag},
    sys::{
        mman::{MapFlags, ProtFlags},
        stat::Mode,
        uio::pread,
    },
    unistd::read,
    Result,
};
use std::{
    fs::File,
    os::fd::{AsFd, AsRawFd, OwnedFd},
    sync::{LazyLock, Mutex},
};

/// Small enough that each array takes one allocation, with no second try to hide its failure.
const CONTEXTS: u32 = 40;
const NEW_NAME: &str = "scene-new";

/// One for all scenes, as the end of a ring disturbs its thread later.
static RING: LazyLock<Mutex<Ring>> = LazyLock::new(Mutex::default);

/// Table 1 is named, and has a lane, a watch and a view. Table 2 is private, and has none.
pub struct Scene {
    named: Named,
    lane: Lane,
    watch: OwnedFd,
    viewer: board::View,
    /// The device's.
    fdinfo: File,
    /// The fingerprint's memory, and what arguments point to. Each page is present.
    memory: Pages,
    /// What the call has opened.
    opened: Option<OwnedFd>,
    mapped: Option<Pages>,
    board: Option<Board>,
}

/// All of a scene that a call can change, and a caller see.
#[derive(Debug, PartialEq, Eq)]
pub struct View {
    tables: Vec<Result<(Vec<atomik_context>, [u32; 3])>>,
    fingerprints: [bool; 2],
    names: usize,
    watch: i16,
    descriptors: usize,
    module_references: u32,
}

impl Default for Scene {
    fn default() -> Self {
        let named = Named::new(CONTEXTS, 0o600);
        let memory = Pages::new(20, MapFlags::MAP_PRIVATE | MapFlags::MAP_POPULATE);
        let contexts: Vec<_> = (1..=CONTEXTS.into()).map(clean).collect();
        assert_eq!(named.device.create(CONTEXTS), Ok(2));
        for id in [1, 2] {
            Id(&named.device, id).restore(&contexts).unwrap();
        }
        LazyLock::force(&RING);
        let fdinfo = format!("/proc/self/fdinfo/{}", named.device.as_fd().as_raw_fd());
        let scene = Self {
            fdinfo: File::open(fdinfo).unwrap(),
            lane: named.id().adaptive_lane(0, 8).unwrap().0,
            viewer: named.id().view(0, 16).unwrap(),
            watch: named.id().watch(0, 4).unwrap(),
            named,
            memory,
            opened: None,
            mapped: None,
            board: None,
        };
        scene.viewer.heat(5);
        scene.lane.accum(1, 0xF0);
        scene.call(ATOMIK_IOC_FP_REGISTER, scene.region()).unwrap();
        scene
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        let _ = self.device().remove(NEW_NAME);
    }
}

impl Scene {
    pub fn device(&self) -> &Device {
        &self.named.device
    }

    pub fn id(&self, id: u32) -> Id<'_> {
        Id(self.device(), id)
    }

    pub fn view(&self) -> View {
        let table = |id| Ok((self.id(id).snapshot(CONTEXTS, 0)?, self.id(id).users()));
        View {
            tables: (1..=3).map(table).collect(),
            fingerprints: [1, 2].map(|id| self.check(id).is_ok()),
            names: calls::list(self.device()).len(),
            watch: calls::events(&self.watch).bits(),
            descriptors: std::fs::read_dir("/proc/self/fd").unwrap().count(),
            module_references: calls::module_references(),
        }
    }

    fn call<T>(&self, number: u32, args: T) -> Result<()> {
        ioctl(self.device(), number, args).map(drop)
    }

    fn region(&self) -> atomik_fp_register_args {
        atomik_fp_register_args {
            user_addr: self.memory.address() + 19 * 4096 - 8,
            length: 16,
            ..Default::default()
        }
    }

    fn check(&self, fp_id: u32) -> Result<()> {
        let args = atomik_fp_check_args {
            fp_id,
            ..Default::default()
        };
        self.call(ATOMIK_IOC_FP_CHECK, args)
    }

    /// `count` operations that take turns through `opcodes`, on table 2.
    fn operations(&mut self, count: u32, opcodes: &[u32]) -> u64 {
        for (index, &opcode) in (0..count).zip(opcodes.iter().cycle()) {
            let op = op(opcode, index % CONTEXTS, 0x100 + u64::from(index));
            self.memory.put(index as usize * size_of_val(&op), op);
        }
        self.memory.address()
    }

    fn batch(&mut self, count: u32, opcodes: &[u32]) -> Result<()> {
        let ops = self.operations(count, opcodes);
        self.device().batch_at(2, count, ops)
    }

    fn transact(&mut self, num_ops: u32, opcodes: &[u32]) -> Result<()> {
        let args = atomik_transact_args {
            table_id: 2,
            num_ops,
            ops_ptr: self.operations(num_ops, opcodes),
            ..Default::default()
        };
        self.call(ATOMIK_IOC_TRANSACT, args)
    }

    fn open_range(&mut self, number: u32, flags: u32) -> Result<()> {
        let args = atomik_range_args {
            flags,
            ..self.id(2).range(0, CONTEXTS)
        };
        let fd = ioctl_at(self.device(), number, &raw const args as u64)?;
        self.opened = Some(adopt(fd));
        Ok(())
    }

    /// Maps the `part`th of a board, or the lane itself, and takes its page faults. Nothing else is
    /// mapped that low, so they need new page tables.
    fn fault(&self, fd: &OwnedFd, part: Option<usize>) -> Result<()> {
        let (offset, len) = part.map_or((0, Lane::size(8)), |part| {
            Board::parts(self.lane.range)[part]
        });
        let flags = MapFlags::MAP_SHARED | MapFlags::MAP_32BIT;
        let pages = Pages::with(fd, len, ProtFlags::PROT_READ, flags, offset)?;
        pages.forget();
        pages.touch()
    }

    fn open_new(&self, flags: u32) -> Result<()> {
        let args = atomik_open_named_args {
            flags: flags | ATOMIK_NAMED_CREATE,
            contexts_ptr: self.memory.address(),
            ..creation(NEW_NAME, CONTEXTS, 0o600)
        };
        self.call(ATOMIK_IOC_OPEN_NAMED, args)
    }
}

/// A call that allocates nothing in userspace and touches no new page, so that all that happens
/// in the kernel while it runs is the call's own.
pub struct Case {
    pub name: &'static str,
    pub call: fn(&mut Scene) -> Result<()>,
    /// Whether it changes a table and then reports what it met there.
    pub reports_the_past: bool,
}

const fn case(name: &'static str, call: fn(&mut Scene) -> Result<()>) -> Case {
    Case {
        name,
        call,
        reports_the_past: false,
    }
}

const fn swapping(name: &'static str, call: fn(&mut Scene) -> Result<()>) -> Case {
    Case {
        reports_the_past: true,
        ..case(name, call)
    }
}

/// Takes the error that is this call's proper end for success.
fn ending_in<T>(end: Errno, result: Result<T>) -> Result<()> {
    let error = result.err().expect("the call cannot succeed");
    (error == end).then_some(()).ok_or(error)
}

const MIXED: &[u32] = &[ATOMIK_OP_ACCUM, ATOMIK_OP_SWAP, ATOMIK_OP_LOAD];

#[rustfmt::skip]
pub const CASES: &[Case] = &[
    case("open", |s| {
        open(c"/dev/atomik", OFlag::O_RDWR, Mode::empty()).map(|fd| s.opened = Some(fd))
    }),
    case("CREATE_TABLE", |s| s.device().create(CONTEXTS).map(drop)),
    case("CREATE_TABLE, large", |s| s.device().create(2048).map(drop)),
    case("DESTROY_TABLE", |s| s.device().destroy(2)),
    case("LOAD", |s| s.device().load(2, 0, 99)),
    case("ACCUM", |s| s.device().accum(2, 0, 99)),
    case("READ", |s| s.device().read(1, 1).map(drop)),
    case("READ, from a loan", |s| (0..3).try_for_each(|addr| s.device().read(2, addr).map(drop))),
    swapping("SWAP", |s| s.device().swap(2, 0, 99).map(drop)),
    case("FP_REGISTER", |s| s.call(ATOMIK_IOC_FP_REGISTER, s.region())),
    case("FP_CHECK", |s| s.check(1)),
    case("FP_UNREGISTER", |s| s.call(ATOMIK_IOC_FP_UNREGISTER, 1u32)),
    case("BATCH of ACCUMs", |s| s.batch(100, &[ATOMIK_OP_ACCUM])),
    case("BATCH of READs", |s| s.batch(100, &[ATOMIK_OP_READ])),
    swapping("BATCH, small", |s| s.batch(3, MIXED)),
    swapping("BATCH", |s| s.batch(100, MIXED)),
    case("GET_INFO", |s| s.call(ATOMIK_IOC_GET_INFO, atomik_info::default())),
    case("GET_FEATURES", |s| s.call(ATOMIK_IOC_GET_FEATURES, atomik_features::default())),
    case("OPEN_NAMED", |s| s.device().open_existing(&s.named.name, true).map(drop)),
    case("OPEN_NAMED, creating", |s| s.open_new(0)),
    case("OPEN_NAMED, exclusive", |s| s.open_new(ATOMIK_NAMED_EXCLUSIVE)),
    case("REMOVE_NAMED", |s| {
        let args = atomik_remove_named_args { name: name(&s.named.name), instance: 0 };
        s.call(ATOMIK_IOC_REMOVE_NAMED, args)
    }),
    case("LIST_NAMED", |s| s.call(ATOMIK_IOC_LIST_NAMED, atomik_list_named_args::default())),
    case("STAT_TABLE", |s| s.device().stat(1).map(drop)),
    swapping("TRANSACT", |s| s.transact(100, MIXED)),
    case("TRANSACT, large", |s| s.transact(4100, &[ATOMIK_OP_LOAD])),
    case("TRANSACT, cancelled", |s| {
        ending_in(Errno::ECANCELED, s.transact(100, &[ATOMIK_OP_LOAD, ATOMIK_OP_EXPECT]))
    }),
    case("SNAPSHOT", |s| s.id(1).snapshot_to(s.memory.address(), CONTEXTS, 0)),
    swapping("SNAPSHOT, swapping", |s| {
        s.id(1).snapshot_to(s.memory.address(), CONTEXTS, ATOMIK_SNAPSHOT_SWAP)
    }),
    case("RESTORE", |s| s.id(1).restore_from(s.memory.address(), CONTEXTS)),
    case("CHANGES", |s| s.id(1).changes_to(s.memory.address(), CONTEXTS).map(drop)),
    case("WAIT, met", |s| s.id(2).wait(0, 1, !0, 0).map(drop)),
    case("WAIT, timed out", |s| ending_in(Errno::ETIMEDOUT, s.id(2).wait(0, 0, !0, 1000))),
    case("WAIT, interrupted", |s| {
        RING.lock().unwrap().complete_soon();
        ending_in(Errno::ETIMEDOUT, s.id(2).wait(0, 0, !0, 30_000_000))
    }),
    case("OPEN_WATCH", |s| s.open_range(ATOMIK_IOC_OPEN_WATCH, 0)),
    case("read of a watch", |s| read(&s.watch, &mut [0; 8]).map(drop)),
    case("OPEN_LANE", |s| s.open_range(ATOMIK_IOC_OPEN_LANE, 0)),
    case("OPEN_LANE, adaptive", |s| s.open_range(ATOMIK_IOC_OPEN_LANE, ATOMIK_RANGE_ADAPTIVE)),
    case("mmap of a lane", |s| {
        let pages = Pages::of(&s.lane.fd, Lane::size(8), MapFlags::MAP_SHARED, 0);
        pages.map(|pages| s.mapped = Some(pages))
    }),
    case("SYNC_LANE", |s| s.lane.sync(0, 8)),
    case("COOL_LANE", |s| s.lane.cool(0, 8)),
    case("OPEN_VIEW", |s| s.open_range(ATOMIK_IOC_OPEN_VIEW, 0)),
    case("mmap of a board", |s| {
        Board::map(&s.viewer.fd, s.viewer.range, false).map(|board| s.board = Some(board))
    }),
    case("page faults in a lane", |s| s.fault(&s.lane.fd, None)),
    case("page faults in a lane's common words", |s| s.fault(&s.lane.fd, Some(1))),
    case("page faults in a view's cells", |s| s.fault(&s.viewer.fd, Some(0))),
    case("READ_VIEW", |s| s.viewer.read(1).map(drop)),
    // The first neither allocates nor copies.
    case("VIEW_CHANGED and READ_VIEW", |s| s.viewer.changed().and(s.viewer.read(5)).map(drop)),
    case("fdinfo", |s| pread(&s.fdinfo, &mut [0; 512], 0).map(drop)),
];
