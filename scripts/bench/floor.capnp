using Workerd = import "/workerd/workerd.capnp";

const config :Workerd.Config = (
  services = [
    (name = "floor", worker = (
      compatibilityDate = "2026-11-17",
      modules = [(name = "floor.mjs", esModule = embed "floor.mjs")],
      bindings = [(name = "UPSTREAM", fromEnvironment = "UPSTREAM")],
    )),
    (name = "internet", network = (allow = ["local"])),
  ],
  sockets = [(name = "http", http = (), service = "floor")],
);
