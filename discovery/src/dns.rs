//! Targets from A and AAAA records, or from SRV records.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use covey_config::{Address, Discovery, Dns, IpFamily, Target};
use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{RData, RecordType};
use tokio::time::{Instant, sleep_until, timeout};

use crate::feed::{Failure, Feed};

/// Made for each refresh, so that nothing is cached between two, and a changed `resolv.conf` is noticed.
struct Resolver<'a> {
    resolver: TokioResolver,
    config: &'a Discovery,
}

/// Servers that answer for one family and fail for the other are common, so the two are kept apart.
#[derive(Default)]
struct Answer {
    targets: Vec<Target>,
    failed: Vec<(IpFamily, String)>,
}

pub(crate) async fn follow(dns: &Dns, feed: &mut Feed) -> Result<Infallible, Failure> {
    loop {
        let started = Instant::now();
        let resolver =
            Resolver::new(dns, &feed.config).map_err(|error| Failure::of("cannot set up a resolver", &error))?;
        let Answer { mut targets, failed } = match dns.port {
            Some(port) => resolver.host(&dns.name, port).await?,
            None => resolver.service(&dns.name).await?,
        };
        // What was known of a family that fails stays.
        let (known, mut error) = (feed.finding.borrow().targets.clone(), None);
        for target in known.iter() {
            if let Address::Ip(address) = target.address
                && let Some((_, why)) = failed.iter().find(|(family, _)| *family == IpFamily::of(address.ip()))
            {
                targets.push(target.clone());
                error = Some(why.as_str());
            }
        }
        feed.found_with(targets, error);
        sleep_until(started + feed.config.refresh).await;
    }
}

impl<'a> Resolver<'a> {
    fn new(dns: &Dns, config: &'a Discovery) -> Result<Self, NetError> {
        let mut builder = match dns.nameserver {
            None => TokioResolver::builder_tokio()?,
            Some(address) => {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server.connections.iter_mut().for_each(|connection| connection.port = address.port());
                let servers = ResolverConfig::from_name_servers(vec![server]);
                let mut builder = TokioResolver::builder_with_config(servers, TokioRuntimeProvider::default());
                builder.options_mut().use_hosts_file = ResolveHosts::Never;
                builder
            }
        };
        let options = builder.options_mut();
        // A lost packet is asked for again within the timeout.
        options.timeout = options.timeout.min(config.timeout / 2).max(Duration::from_millis(50));
        Ok(Self { resolver: builder.build()?, config })
    }

    /// Only the best priority that has any address is used.
    async fn service(&self, name: &str) -> Result<Answer, Failure> {
        let as_service = |record| if let RData::SRV(service) = record { Some(service) } else { None };
        let mut services: Vec<SRV> =
            self.records(name, RecordType::SRV).await?.into_iter().filter_map(as_service).collect();
        services.retain(|service| !service.target.is_root() && service.port != 0);
        services.sort_by_key(|service| service.priority);
        let mut all = Answer::default();
        for level in services.chunk_by(|a, b| a.priority == b.priority) {
            let names: Vec<_> = level.iter().map(|service| service.target.to_ascii()).collect();
            let answers = join_all(level.iter().zip(&names).map(|(service, name)| self.host(name, service.port))).await;
            for ((service, name), answer) in level.iter().zip(&names).zip(answers) {
                let (answer, metadata) = (answer?, vec![("host".into(), name.trim_end_matches('.').into())]);
                let weighed = |target| Target { weight: service.weight.max(1), metadata: metadata.clone(), ..target };
                all.targets.extend(answer.targets.into_iter().map(weighed));
                all.failed.extend(answer.failed);
            }
            if !all.targets.is_empty() {
                break;
            }
        }
        Ok(all)
    }

    async fn host(&self, name: &str, port: u16) -> Result<Answer, Failure> {
        let families = [(IpFamily::V4, RecordType::A), (IpFamily::V6, RecordType::AAAA)];
        let wanted = families.into_iter().filter(|(family, _)| self.config.family.is_none_or(|only| only == *family));
        let target = |ip: IpAddr| Target::at(Address::Ip(SocketAddr::new(ip, port)));
        let mut answer = Answer::default();
        for (family, records) in
            join_all(wanted.map(|(family, kind)| async move { (family, self.records(name, kind).await) })).await
        {
            match records {
                Ok(records) => answer.targets.extend(records.iter().filter_map(RData::ip_addr).map(target)),
                Err(why) => answer.failed.push((family, why)),
            }
        }
        match answer.failed.first() {
            Some((_, why)) if answer.targets.is_empty() => Err(why.clone().into()),
            _ => Ok(answer),
        }
    }

    async fn records(&self, name: &str, kind: RecordType) -> Result<Vec<RData>, String> {
        match timeout(self.config.timeout, self.resolver.lookup(name, kind)).await.unwrap_or(Err(NetError::Timeout)) {
            Ok(lookup) => Ok(lookup.answers().iter().map(|record| record.data.clone()).collect()),
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(error) => Err(format!("cannot look up {kind} records of {name}: {error}")),
        }
    }
}
