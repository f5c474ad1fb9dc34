//! What a request's words mean.

use anyhow::{anyhow, bail, ensure, Result};
use atomik::{Batch, NewTable, Table, Until};
use std::{borrow::Cow, str, time::Duration};

#[derive(Clone, Copy)]
pub enum Action {
    Load(u64),
    Accum(u64),
    Read,
    Swap,
    Exchange(u64),
    Accumulator,
    Expect(u64),
}

/// What can be done alone or in a batch.
#[derive(Clone, Copy)]
pub struct Operation {
    pub addr: u32,
    action: Action,
}

impl Operation {
    pub fn has_result(self) -> bool {
        use Action::*;
        matches!(self.action, Read | Swap | Exchange(_) | Accumulator)
    }

    pub fn add_to(self, batch: &mut Batch) -> &Batch {
        match self.action {
            Action::Load(state) => batch.load(self.addr, state),
            Action::Accum(delta) => batch.accum(self.addr, delta),
            Action::Read => batch.read(self.addr),
            Action::Swap => batch.swap(self.addr),
            Action::Exchange(state) => batch.exchange(self.addr, state),
            Action::Accumulator => batch.accumulator(self.addr),
            Action::Expect(state) => batch.expect(self.addr, state),
        }
    }

    pub fn apply(self, table: &Table) -> atomik::Result<Option<u64>> {
        match self.action {
            Action::Accum(delta) => table.accum(self.addr, delta).map(|()| None),
            Action::Read => table.read(self.addr).map(Some),
            _ => Ok(table.apply(self.add_to(&mut Batch::new()))?.pop()),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Wait {
    pub addr: u32,
    pub until: Until,
    pub timeout: Option<Duration>,
}

/// A `Cow<str>` is a table's name.
pub enum Command<'a> {
    Operate(Cow<'a, str>, Operation),
    Wait(Cow<'a, str>, Wait),
    /// With its size.
    Create(Cow<'a, str>, u32, NewTable<'static>),
    Remove(Cow<'a, str>),
    List,
    Multi,
    Exec,
    Discard,
    // The rest is what stock clients send of their own accord.
    Ping,
    Echo(&'a [u8]),
    /// With the protocol's version.
    Hello(Option<u64>),
    Info,
    Ignored,
    Quit,
}

const CREATE: &str = "CREATE name [CONTEXTS n] [MODE octal] [GROUP gid] [REPLICATED]";
const WAIT: &str = "WAIT name addr EQUALS|DIFFERS value [MASK mask] [TIMEOUT ms]";

fn text(word: &[u8]) -> Cow<'_, str> {
    str::from_utf8(word).map_or_else(|_| String::from_utf8_lossy(word), Cow::Borrowed)
}

fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

fn digits(digits: &[u8], radix: u32) -> Option<u64> {
    let push = |number: u64, &byte: &u8| {
        let digit = char::from(byte).to_digit(radix)?;
        number.checked_mul(radix.into())?.checked_add(digit.into())
    };
    let number = digits.iter().try_fold(0, push);
    number.filter(|_| !digits.is_empty())
}

fn value(word: &[u8]) -> Result<u64> {
    let number = match word {
        [b'0', b'x' | b'X', hex @ ..] => digits(hex, 16),
        decimal => digits(decimal, 10),
    };
    number.ok_or_else(|| {
        anyhow!(
            "{:?} is not an unsigned 64-bit number: write decimal, as in 255, or hex, as in 0xff",
            text(word)
        )
    })
}

fn index(word: &[u8]) -> Result<u32> {
    let number = value(word)?;
    u32::try_from(number).map_err(|_| anyhow!("{number} is too large: use less than 2^32"))
}

fn create<'a>(name: &'a [u8], mut options: &[&[u8]]) -> Result<Command<'a>> {
    let (mut contexts, mut mode, mut group, mut replicated) = (256, 0o600, None, false);
    while let [keyword, rest @ ..] = options {
        options = rest;
        if is(keyword, "replicated") {
            replicated = true;
            continue;
        }
        match rest.first() {
            Some(word) if is(keyword, "contexts") => contexts = index(word)?,
            Some(word) if is(keyword, "group") => group = Some(index(word)?),
            Some(word) if is(keyword, "mode") => match digits(word, 8) {
                Some(octal @ ..=0o777) => mode = octal as u32,
                _ => bail!("{:?} is not a mode: write octal up to 0777", text(word)),
            },
            _ => bail!("write {CREATE}"),
        }
        options = &rest[1..];
    }
    let mut new = NewTable::new(contexts).mode(mode).replicated(replicated);
    if let Some(gid) = group {
        new = new.group(gid);
    }
    Ok(Command::Create(text(name), contexts, new))
}

fn wait(addr: &[u8], options: &[&[u8]]) -> Result<Wait> {
    let (mut until, mut mask, mut timeout) = (None, u64::MAX, None);
    for option in options.chunks(2) {
        match *option {
            [key, word] if is(key, "equals") && until.is_none() => {
                until = Some(Until::equals(value(word)?));
            }
            [key, word] if is(key, "differs") && until.is_none() => {
                until = Some(Until::differs(value(word)?));
            }
            [key, word] if is(key, "mask") => mask = value(word)?,
            [key, word] if is(key, "timeout") => {
                timeout = Some(Duration::from_millis(value(word)?));
            }
            _ => bail!("write {WAIT}"),
        }
    }
    Ok(Wait {
        addr: index(addr)?,
        until: until.ok_or_else(|| anyhow!("write {WAIT}"))?.masked(mask),
        timeout,
    })
}

impl<'a> Command<'a> {
    pub fn parse(verb: &[u8], arguments: &[&'a [u8]]) -> Result<Self> {
        let mut room = [0; 16];
        let upper = &mut room[..verb.len().min(16)];
        upper.copy_from_slice(&verb[..upper.len()]);
        upper.make_ascii_uppercase();
        let operate = |action| {
            let addr = index(arguments[1])?;
            Ok(Self::Operate(
                text(arguments[0]),
                Operation { addr, action },
            ))
        };
        let usage = |arguments| bail!("write {}{arguments}", text(upper));
        match (&*upper, arguments) {
            (b"ACCUM", [_, _, delta]) => operate(Action::Accum(value(delta)?)),
            (b"READ", [_, _]) => operate(Action::Read),
            (b"LOAD", [_, _, state]) => operate(Action::Load(value(state)?)),
            (b"SWAP", [_, _]) => operate(Action::Swap),
            (b"SWAP", [_, _, state]) => operate(Action::Exchange(value(state)?)),
            (b"ACCUMULATOR", [_, _]) => operate(Action::Accumulator),
            (b"EXPECT", [_, _, state]) => operate(Action::Expect(value(state)?)),
            (b"WAIT", [name, addr, rest @ ..]) => Ok(Self::Wait(text(name), wait(addr, rest)?)),
            (b"CREATE", [name, options @ ..]) => create(name, options),
            (b"REMOVE", [name]) => Ok(Self::Remove(text(name))),
            (b"LIST", []) => Ok(Self::List),
            (b"MULTI", []) => Ok(Self::Multi),
            (b"EXEC", []) => Ok(Self::Exec),
            (b"DISCARD", []) => Ok(Self::Discard),
            (b"PING", []) => Ok(Self::Ping),
            (b"PING" | b"ECHO", [message]) => Ok(Self::Echo(message)),
            (b"HELLO", []) => Ok(Self::Hello(None)),
            (b"HELLO", [version, rest @ ..]) => {
                let plain = rest.first().is_none_or(|word| is(word, "setname"));
                ensure!(plain, "there are no passwords: connect without one");
                Ok(Self::Hello(Some(value(version)?)))
            }
            (b"INFO", _) => Ok(Self::Info),
            (b"CLIENT", [what, ..]) if is(what, "setinfo") || is(what, "setname") => {
                Ok(Self::Ignored)
            }
            (b"SELECT", [b"0"]) => Ok(Self::Ignored),
            (b"QUIT", _) => Ok(Self::Quit),

            (b"ACCUM" | b"LOAD" | b"EXPECT", _) => usage(" name addr value"),
            (b"READ" | b"ACCUMULATOR", _) => usage(" name addr"),
            (b"SWAP", _) => usage(" name addr [new]"),
            (b"REMOVE", _) => usage(" name"),
            (b"LIST" | b"MULTI" | b"EXEC" | b"DISCARD", _) => usage(" alone"),
            (b"WAIT", _) => bail!("write {WAIT}"),
            (b"CREATE", _) => bail!("write {CREATE}"),
            _ => bail!(
                "unknown command {:?}: use CREATE, LIST, REMOVE, LOAD, ACCUM, READ, SWAP, \
                 ACCUMULATOR, EXPECT, WAIT, or MULTI and EXEC",
                text(verb)
            ),
        }
    }
}
