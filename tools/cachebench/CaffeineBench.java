// Caffeine's side of throughput.c: the same keys, read from standard input, and the same loop.
// Each key is boxed once beforehand and stats are off, which is Caffeine's best case.
import com.github.benmanes.caffeine.cache.Cache;
import com.github.benmanes.caffeine.cache.Caffeine;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.Arrays;
import java.util.HashMap;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.atomic.AtomicLong;

public final class CaffeineBench {
    private static final int CHUNK = 1024;
    private static final int THREADS_MAX = 8;
    private static final int WARM_UP_ROUNDS = 6;
    private static final int ROUNDS = 5;
    private static final int ROUND_MS = 250;

    private final Long[] requests;
    private final int writesInFour;
    private final Cache<Long, Boolean> cache;
    private volatile boolean stop;

    private CaffeineBench(Long[] requests, int entries, int writesInFour) {
        this.requests = requests;
        this.writesInFour = writesInFour;
        cache = Caffeine.newBuilder().maximumSize(entries).build();
        for (int i = 0; i < entries; i++) {
            cache.put(requests[i], Boolean.TRUE);
        }
        cache.cleanUp();
    }

    // A method of its own, so that the compiler treats it as hot and not as a running loop.
    private void requestChunk(int first) {
        for (int i = 0; i < CHUNK; i++) {
            if (i % 4 < writesInFour) {
                cache.put(requests[first + i], Boolean.TRUE);
            } else if (cache.getIfPresent(requests[first + i]) == null) {
                System.err.println("CaffeineBench: a request missed");
                System.exit(1);
            }
        }
    }

    private long work(int start) {
        long done = 0;
        for (; !stop; done += CHUNK) {
            requestChunk((int) ((start + done) % requests.length));
        }
        return done;
    }

    private double millionsASecond(int threads) throws InterruptedException {
        Thread[] workers = new Thread[threads];
        AtomicLong done = new AtomicLong();
        long started = System.nanoTime();

        stop = false;
        for (int i = 0; i < threads; i++) {
            int start = i * (requests.length / THREADS_MAX);
            workers[i] = new Thread(() -> done.addAndGet(work(start)));
            workers[i].start();
        }
        Thread.sleep(ROUND_MS);
        stop = true;
        for (Thread worker : workers) {
            worker.join();
        }
        return done.get() * 1e3 / (System.nanoTime() - started);
    }

    private double warmMedian(int threads) throws InterruptedException {
        double[] rates = new double[ROUNDS];
        for (int round = 0; round < WARM_UP_ROUNDS; round++) {
            millionsASecond(threads);
        }
        for (int round = 0; round < ROUNDS; round++) {
            rates[round] = millionsASecond(threads);
        }
        Arrays.sort(rates);
        return rates[ROUNDS / 2];
    }

    public static void main(String[] arguments) throws InterruptedException {
        Map<String, Long> boxes = new HashMap<>();
        Long[] requests = new BufferedReader(new InputStreamReader(System.in)).lines()
            .map(line -> boxes.computeIfAbsent(line, Long::valueOf)).toArray(Long[]::new);

        System.out.println("caffeine");
        for (int writesInFour : new int[] {0, 1, 4}) {
            for (int threads : new int[] {1, 2, THREADS_MAX}) {
                CaffeineBench bench = new CaffeineBench(requests, boxes.size(), writesInFour);
                System.gc(); // packs the entries together, as a long-running program has them
                System.out.printf(Locale.ROOT, "%.1f%n", bench.warmMedian(threads));
            }
        }
    }
}
