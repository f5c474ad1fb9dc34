//! What a request's words mean.

use anyhow::{anyhow, bail, ensure, Result};
use atomik::{server::Creation, Action, Until};
use std::{borrow::Cow, str, time::Duration};

/// An address, what to wait for there, and for how long.
pub type Wait = (u32, Until, Option<Duration>);

/// A client's word, and a `seq`.
pub type Tag<'a> = (&'a [u8], u64);

/// A user, and a password.
pub type Login<'a> = (&'a [u8], &'a [u8]);

/// A `Cow<str>` is a table's name.
pub enum Command<'a> {
    Operate(Cow<'a, str>, (u32, Action), Option<Tag<'a>>),
    Id(Tag<'a>),
    Wait(Cow<'a, str>, Wait),
    /// Its name is not filled in.
    Create(Cow<'a, str>, Creation<'static>),
    Remove(Cow<'a, str>),
    Sync(Option<Cow<'a, str>>),
    Subscribe(Vec<String>),
    Unsubscribe(Vec<String>),
    NewClient,
    /// The library's own protocol, from here on.
    Native,
    List,
    Multi,
    Exec,
    Discard,
    // The rest is what stock clients send of their own accord.
    Ping(Option<&'a [u8]>),
    Echo(&'a [u8]),
    Auth(Login<'a>),
    /// With the protocol's version.
    Hello(Option<u64>, Option<Login<'a>>),
    Info,
    Ignored,
    Quit,
}

const CREATE: &str = "CREATE name [CONTEXTS n] [MODE octal] [GROUP gid] [REPLICATED]";
const WAIT: &str = "WAIT name addr EQUALS|DIFFERS value [MASK mask] [TIMEOUT ms]";

fn text(word: &[u8]) -> Cow<'_, str> {
    str::from_utf8(word).map_or_else(|_| String::from_utf8_lossy(word), Cow::Borrowed)
}

pub fn is(word: &[u8], keyword: &str) -> bool {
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
    let new = Creation {
        name: "",
        contexts,
        mode,
        uid: None,
        gid: group,
        replicated,
        contents: None,
    };
    Ok(Command::Create(text(name), new))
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
    let until = until.ok_or_else(|| anyhow!("write {WAIT}"))?;
    Ok((index(addr)?, until.masked(mask), timeout))
}

fn hello<'a>(version: &[u8], mut options: &[&'a [u8]]) -> Result<Command<'a>> {
    let mut login = None;
    loop {
        options = match *options {
            [] => return Ok(Command::Hello(Some(value(version)?), login)),
            [key, _, ref rest @ ..] if is(key, "setname") => rest,
            [key, user, password, ref rest @ ..] if is(key, "auth") => {
                login = Some((user, password));
                rest
            }
            _ => bail!("write HELLO version [AUTH default password] [SETNAME name]"),
        };
    }
}

fn tag<'a>(client: &'a [u8], seq: &[u8]) -> Result<Tag<'a>> {
    ensure!(
        !client.is_empty(),
        "the client's name is empty: give each process one of its own"
    );
    Ok((client, value(seq)?))
}

impl<'a> Command<'a> {
    pub fn parse(verb: &[u8], arguments: &[&'a [u8]]) -> Result<Self> {
        let mut room = [0; 16];
        let upper = &mut room[..verb.len().min(16)];
        upper.copy_from_slice(&verb[..upper.len()]);
        upper.make_ascii_uppercase();
        let (arguments, id) = match (&*upper, arguments) {
            (b"ACCUM" | b"LOAD" | b"SWAP", [rest @ .., keyword, client, seq])
                if rest.len() >= 2 && is(keyword, "id") =>
            {
                (rest, Some(tag(client, seq)?))
            }
            _ => (arguments, None),
        };
        let operate = |action| {
            Ok(Self::Operate(
                text(arguments[0]),
                (index(arguments[1])?, action),
                id,
            ))
        };
        let names = || arguments.iter().map(|name| text(name).into()).collect();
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
            (b"ID", [client, seq]) => tag(client, seq).map(Self::Id),
            (b"SYNC", [] | [_]) => Ok(Self::Sync(arguments.first().map(|name| text(name)))),
            (b"NATIVE", [b"1"]) => Ok(Self::Native),
            (b"LIST", []) => Ok(Self::List),
            (b"MULTI", []) => Ok(Self::Multi),
            (b"EXEC", []) => Ok(Self::Exec),
            (b"DISCARD", []) => Ok(Self::Discard),
            (b"SUBSCRIBE", [_, ..]) => Ok(Self::Subscribe(names())),
            (b"UNSUBSCRIBE", _) => Ok(Self::Unsubscribe(names())),
            (b"NEWCLIENT", []) => Ok(Self::NewClient),
            (b"PING", [] | [_]) => Ok(Self::Ping(arguments.first().copied())),
            (b"ECHO", [message]) => Ok(Self::Echo(message)),
            (b"AUTH", [password]) => Ok(Self::Auth((b"default", password))),
            (b"AUTH", [user, password]) => Ok(Self::Auth((user, password))),
            (b"HELLO", []) => Ok(Self::Hello(None, None)),
            (b"HELLO", [version, options @ ..]) => hello(version, options),
            (b"INFO", _) => Ok(Self::Info),
            (b"CLIENT", [what, ..]) if is(what, "setinfo") || is(what, "setname") => {
                Ok(Self::Ignored)
            }
            (b"SELECT", [b"0"]) => Ok(Self::Ignored),
            (b"QUIT", _) => Ok(Self::Quit),

            (b"ACCUM" | b"LOAD", _) => usage(" name addr value [ID client seq]"),
            (b"EXPECT", _) => usage(" name addr value"),
            (b"ID", _) => usage(" client seq"),
            (b"SYNC", _) => usage(" [name]"),
            (b"NATIVE", _) => bail!("this atomikd has version 1 of that protocol: upgrade it"),
            (b"READ" | b"ACCUMULATOR", _) => usage(" name addr"),
            (b"SWAP", _) => usage(" name addr [new] [ID client seq]"),
            (b"AUTH", _) => usage(" password"),
            (b"REMOVE" | b"SUBSCRIBE", _) => usage(" name"),
            (b"LIST" | b"MULTI" | b"EXEC" | b"DISCARD" | b"NEWCLIENT", _) => usage(" alone"),
            (b"WAIT", _) => bail!("write {WAIT}"),
            (b"CREATE", _) => bail!("write {CREATE}"),
            _ => bail!(
                "unknown command {:?}: use CREATE, LIST, REMOVE, LOAD, ACCUM, READ, SWAP, \
                 ACCUMULATOR, EXPECT, WAIT, SUBSCRIBE, SYNC, or MULTI and EXEC",
                text(verb)
            ),
        }
    }
}
