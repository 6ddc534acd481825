/** What /_auth/client.json answers. */
declare const ARCGATE: {
  /** `public_url` */
  base: string;
  token: string;
  hasSignIn: boolean;
  session: Session | null;
  /** Nobody is signed in, although the page needs that or the browser has a cookie. */
  hasEnded: boolean;
  /** Whether the page can go on without a session. */
  servesVisitors: boolean;
  routes: Route[];
  /** False for someone who may not load the frontend; no route then lists its upstreams. */
  knowsUpstreams: boolean;
  /** The portal's address, where the settings have no `portal.path`. */
  unroutedPortal: string | null;
  legacyPaths: string[];
  /** Hosts that need no route. One that starts with a dot stands for the names below it. */
  publicHosts: string[];
};

interface Route {
  path: string | null;
  upstreams: string[];
  exact: boolean;
  addsToken: boolean;
  needsNoSignIn: boolean;
  isPortal: boolean;
}

interface Session {
  username: string;
  fullName: string;
  orgId: string | null;
  expiresAt: number;
}

/** The part of Esri's IdentityManager that all its releases share. */
interface IdentityManager {
  initialize(state: object): void;
  findCredential(url: string, userId?: string): { token?: string; resources: string[] } | undefined;
  getCredential(url: string, options?: { prompt?: boolean; token?: string; error?: unknown }): unknown;
}
