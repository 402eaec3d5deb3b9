//! A document service with a cache in front of its store. `design/service.md` explains it.

mod caches;
mod documents;
mod metrics;
mod near;
mod routes;
mod store;

use std::error::Error;
use std::net::Ipv4Addr;
use std::process::ExitCode;

use lexopt::prelude::*;

use caches::Caches;
use store::Store;

const USAGE: &str = "Usage: chickadee-service [--port PORT] [--redis redis://HOST:PORT]";

async fn serve() -> Result<(), Box<dyn Error>> {
    let (mut port, mut redis) = (3000, None);
    let mut args = lexopt::Parser::from_env();
    while let Some(arg) = args.next()? {
        match arg {
            Long("port") => port = args.value()?.parse()?,
            Long("redis") => redis = Some(args.value()?.string()?),
            Short('h') | Long("help") => {
                println!("{USAGE}");
                return Ok(());
            }
            _ => return Err(format!("{}\n{USAGE}", arg.unexpected()).into()),
        }
    }

    let caches = Caches::new();
    let store = match redis {
        None => Store::memory(),
        Some(address) => {
            Store::Redis(near::Link::start(&address, caches.clone()).map_err(|error| {
                format!("--redis takes an address such as redis://127.0.0.1:6379: {error}")
            })?)
        }
    };
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    let listener = listener.map_err(|error| format!("cannot listen on port {port}: {error}"))?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, routes::router(caches, store)).await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    serve()
        .await
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
