//! Operations and batches, on the device or through the socket.

use super::{
    batch_file::{Action, Script},
    open,
    socket::{self, Refusal, Reply, Socket},
};
use anyhow::Result;
use atomik::{Access, Error};

/// How a batch ended.
pub enum Outcome {
    /// The results of the steps that have one.
    Applied(Vec<u64>),
    /// Nothing was applied, since this line's expect did not hold.
    Unexpected { line: usize, reason: String },
    /// Nothing was applied, since this line is wrong.
    Refused { line: usize, reason: String },
}

fn access(writes: bool) -> Access {
    if writes {
        Access::ReadWrite
    } else {
        Access::ReadOnly
    }
}

fn request(name: &str, addr: u32, action: Action) -> Vec<String> {
    let (verb, value) = match action {
        Action::Load(state) => ("LOAD", Some(state)),
        Action::Accum(delta) => ("ACCUM", Some(delta)),
        Action::Read => ("READ", None),
        Action::Swap => ("SWAP", None),
        Action::Exchange(state) => ("SWAP", Some(state)),
        Action::Accumulator => ("ACCUMULATOR", None),
        Action::Expect(state) => ("EXPECT", Some(state)),
    };
    let mut words = vec![verb.into(), name.into(), addr.to_string()];
    words.extend(value.map(|value| value.to_string()));
    words
}

/// Returns the operation's result, if it has one.
pub fn one(name: &str, addr: u32, action: Action) -> Result<Option<u64>> {
    if let Some(mut socket) = Socket::connect()? {
        return socket::value(&socket.call(request(name, addr, action))?);
    }
    let table = open(name, access(action.writes()))?;
    let mut batch = atomik::Batch::new();
    action.add_to(&mut batch, addr);
    Ok(table.apply(&batch)?.pop())
}

pub fn batch(name: &str, script: &Script) -> Result<Outcome> {
    match Socket::connect()? {
        Some(socket) => through_socket(socket, name, script),
        None => on_device(name, script),
    }
}

fn on_device(name: &str, script: &Script) -> Result<Outcome> {
    let table = open(name, access(script.writes()))?;
    Ok(match table.apply(&script.batch()) {
        Err(error @ Error::Unexpected { index, .. }) => Outcome::Unexpected {
            line: script.steps[index].line,
            reason: error.to_string(),
        },
        Err(error @ Error::OutOfRange { addr, .. }) => {
            let mut steps = script.steps.iter();
            let step = steps.find(|step| u64::from(step.addr) == addr);
            Outcome::Refused {
                line: step.map_or(0, |step| step.line),
                reason: error.to_string(),
            }
        }
        values => Outcome::Applied(values?),
    })
}

/// The outcome for a refusal that begins `operation N: `.
fn blame(refusal: &Refusal, script: &Script) -> Option<Outcome> {
    let message = refusal.message.strip_prefix("operation ")?;
    let (number, reason) = message.split_once(": ")?;
    let index = number.parse::<usize>().ok()?.checked_sub(1)?;
    let (line, reason) = (script.steps.get(index)?.line, reason.into());
    Some(match refusal.code.as_str() {
        "UNEXPECTED" => Outcome::Unexpected { line, reason },
        _ => Outcome::Refused { line, reason },
    })
}

fn through_socket(mut socket: Socket, name: &str, script: &Script) -> Result<Outcome> {
    if script.steps.is_empty() {
        // An empty MULTI names no table, and a missing one is to be an error all the same.
        socket.call(request(name, 0, Action::Read))?;
    }
    let mut requests = vec![vec!["MULTI".into()]];
    let steps = script.steps.iter();
    requests.extend(steps.map(|step| request(name, step.addr, step.action)));
    requests.push(vec!["EXEC".into()]);
    match socket.pipeline(&requests) {
        Ok(Reply::Array(replies)) => {
            let values = replies.iter().filter_map(|r| socket::value(r).transpose());
            values.collect::<Result<_>>().map(Outcome::Applied)
        }
        Ok(_) => Err(socket::strange()),
        Err(error) => {
            let outcome = error.downcast_ref().and_then(|r| blame(r, script));
            outcome.ok_or(error)
        }
    }
}
