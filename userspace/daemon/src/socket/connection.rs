//! One client's bytes, in and out.

use super::{
    reply::Replies,
    request::{Request, Stop},
    session::{refuse, Next, Session},
    tables::Tables,
    wait,
};
use bytes::{Buf, BytesMut};
use std::{io, rc::Rc, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    net::UnixStream,
    task, time,
};

/// The requests in this many bytes are one client's turn.
const TURN: usize = 16 << 10;
/// Many clients write a whole pipeline before they read. Past this backlog of replies, their
/// requests wait until they do.
const MAX_BACKLOG: usize = 8 << 20;
/// A client that must take replies, and takes none for this long, is dropped.
const PATIENCE: Duration = Duration::from_secs(10);

struct Connection {
    stream: UnixStream,
    session: Session,
    input: BytesMut,
    replies: Replies,
}

pub async fn serve(stream: UnixStream, tables: Rc<Tables>) {
    let mut connection = Connection {
        stream,
        session: Session::new(tables),
        input: BytesMut::new(),
        replies: Replies::default(),
    };
    // How a connection failed is its client's business.
    if connection.converse().await.is_ok() {
        let _ = connection.drain_to(0).await;
    }
}

impl Connection {
    async fn converse(&mut self) -> io::Result<()> {
        loop {
            let next = self.answer();
            self.session.let_go();
            match next {
                Next::Continue => match self.receive().await? {
                    0 => return Ok(()),
                    len if len >= TURN / 2 => task::yield_now().await,
                    _ => {}
                },
                Next::Yield => task::yield_now().await,
                Next::Wait(table, wait) => match wait::run(table, wait, self.hangup()).await {
                    Ok(Some(state)) => self.replies.value(state),
                    Ok(None) => return Err(io::ErrorKind::BrokenPipe.into()),
                    Err(error) => refuse(&mut self.replies, &error),
                },
                Next::Close => return Ok(()),
            }
            self.drain_to(MAX_BACKLOG).await?;
        }
    }

    /// Answers the requests at hand, as far as that takes no sleep.
    fn answer(&mut self) -> Next {
        let (mut rest, mut request) = (&self.input[..], Request::default());
        let mut next = Next::Continue;
        while matches!(next, Next::Continue) {
            match request.read(rest) {
                Ok(after) => {
                    rest = after;
                    next = self.session.handle(request.words(), &mut self.replies);
                }
                Err(Stop::Incomplete) => break,
                Err(Stop::Refused(reason)) => {
                    self.replies.error("ERR Protocol error:", reason);
                    next = Next::Close;
                }
            }
        }
        self.input.advance(self.input.len() - rest.len());
        next
    }

    /// Sends replies until more input comes, and returns its length.
    async fn receive(&mut self) -> io::Result<usize> {
        let (reader, mut writer) = self.stream.split();
        let (mut reader, output) = (reader.take(TURN as u64), &mut self.replies.bytes);
        self.input.reserve(TURN);
        loop {
            tokio::select! {
                biased;
                written = writer.write_buf(output), if !output.is_empty() => drop(written?),
                len = reader.read_buf(&mut self.input) => return len,
            }
        }
    }

    async fn drain_to(&mut self, backlog: usize) -> io::Result<()> {
        while self.replies.bytes.len() > backlog {
            time::timeout(PATIENCE, self.stream.write_buf(&mut self.replies.bytes)).await??;
        }
        Ok(())
    }

    /// Sends replies, and returns once the client has gone. Closing its writing half is not going.
    async fn hangup(&mut self) -> io::Result<()> {
        self.stream.write_all_buf(&mut self.replies.bytes).await?;
        while !self
            .stream
            .ready(Interest::WRITABLE)
            .await?
            .is_write_closed()
        {
            time::sleep(Duration::from_millis(250)).await;
        }
        Ok(())
    }
}
