using Workerd = import "/workerd/workerd.capnp";

const config :Workerd.Config = (
  services = [
    (name = "pool", worker = (
      compatibilityDate = "2026-11-17",
      modules = [
        (name = "pool.mjs", esModule = embed "pool.mjs"),
        (name = "index.js", esModule = embed "/index.js"),
        (name = "index_bg.wasm", wasm = embed "/index_bg.wasm"),
      ],
      bindings = [
        (name = "POOL", durableObjectNamespace = "Pool"),
        (name = "VAULT", kvNamespace = "kv"),
        (name = "TIDEGATE_MASTER_KEY", fromEnvironment = "TIDEGATE_MASTER_KEY"),
      ],
      durableObjectNamespaces = [(className = "Pool", uniqueKey = "tidegate-pool", enableSql = true)],
      durableObjectStorage = (localDisk = "pool-disk"),
    )),
    (name = "pool-disk", disk = (writable = true)),
    (name = "kv", external = (http = ())),
    (name = "internet", network = (allow = ["local"])),
  ],
  sockets = [(name = "http", http = (), service = "pool")],
);
